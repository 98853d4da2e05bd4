// The values of a condition, and how two of them compare.
import type { Failure } from './errors.js';

export class Time {
  constructor(readonly unixNs: bigint) {}
}

export class Duration {
  constructor(readonly ns: bigint) {}
}

/** A trace's or a span's id. It equals only another id, never text or bytes. */
export class Id {
  constructor(readonly hex: string) {}
}

/** An integer is a bigint of 64 bits, a double is a number, and `nil` is null. */
export type Value = null | boolean | bigint | number | string | Uint8Array | Time | Duration | Id | Value[] | ValueMap;

export type ValueMap = Map<string, Value>;

export type Result = Value | Failure;

export const MAX_INT64 = 2n ** 63n - 1n;
export const MIN_INT64 = -(2n ** 63n);

export function isInt64(integer: bigint): boolean {
  return integer >= MIN_INT64 && integer <= MAX_INT64;
}

/** Wraps around, as Go's integers do. */
export function toInt64(integer: bigint): bigint {
  return BigInt.asIntN(64, integer);
}

export function isNumeric(value: Value): value is bigint | number {
  return typeof value === 'bigint' || typeof value === 'number';
}

/** For messages, which never cite a span's own text. */
export function typeOf(value: Value): string {
  if (value === null) return 'nil';
  if (typeof value === 'bigint') return 'an integer';
  if (typeof value === 'number') return 'a double';
  if (typeof value !== 'object') return `a ${typeof value}`;
  if (Array.isArray(value)) return 'a list';
  if (value instanceof Map) return 'a map';
  if (value instanceof Id) return 'an id';
  if (value instanceof Time) return 'a time';
  return value instanceof Duration ? 'a duration' : 'bytes';
}

export type Comparator = '==' | '!=' | '<' | '<=' | '>' | '>=';

export const COMPARISONS: Readonly<Record<Comparator, (left: Value, right: Value) => boolean>> = {
  '==': isEqual,
  '!=': (left, right) => !isEqual(left, right),
  '<': (left, right) => order(left, right) < 0,
  '<=': (left, right) => order(left, right) <= 0,
  '>': (left, right) => order(left, right) > 0,
  '>=': (left, right) => order(left, right) >= 0,
};

export function isEqual(left: Value, right: Value): boolean {
  return isNumeric(left) ? order(left, right) === 0 : isSame(left, right);
}

/** Inside a list or a map, an integer never equals a double. */
function isSame(left: Value, right: Value): boolean {
  if (typeof left !== 'object' || left === null) return left === right;
  if (left instanceof Id) return right instanceof Id && left.hex === right.hex;
  if (Array.isArray(left)) {
    return Array.isArray(right) && left.length === right.length && left.every((item, at) => isSame(item, right[at]!));
  }
  if (!(left instanceof Map)) return order(left, right) === 0;
  if (!(right instanceof Map) || left.size !== right.size) return false;
  return [...left].every(([key, item]) => right.has(key) && isSame(item, right.get(key)!));
}

/** Negative if `left` comes first, and NaN for two values that have no order. */
function order(left: Value, right: Value): number {
  if (typeof left === 'bigint' && typeof right === 'bigint') return sign(left, right);
  if (isNumeric(left) && isNumeric(right)) return sign(Number(left), Number(right));
  if (typeof left === 'boolean' && typeof right === 'boolean') return Number(left) - Number(right);
  // JavaScript orders text by UTF-16, and Go by UTF-8.
  if (typeof left === 'string' && typeof right === 'string') return Buffer.from(left).compare(Buffer.from(right));
  if (left instanceof Uint8Array && right instanceof Uint8Array) return Buffer.compare(left, right);
  if (left instanceof Time && right instanceof Time) return sign(left.unixNs, right.unixNs);
  if (left instanceof Duration && right instanceof Duration) return sign(left.ns, right.ns);
  return left === null && right === null ? 0 : NaN;
}

function sign<Amount extends number | bigint>(left: Amount, right: Amount): number {
  if (left === right) return 0;
  if (left < right) return -1;
  return left > right ? 1 : NaN;
}
