// Turns a value into another type, for the converters that take any. Each spells and reads as Go does.
import { Failure } from './errors.js';
import { Duration, Id, isInt64, MIN_INT64, Time, typeOf, type Value } from './values.js';

/** Converters inside one another could otherwise double a text at each level. */
const MAX_MADE_LENGTH = 1024 * 1024;
const TOO_LONG = new Failure(`would make more than ${MAX_MADE_LENGTH} characters`);

const BOOLEANS = new Map([
  ...['1', 't', 'T', 'true', 'True', 'TRUE'].map((text) => [text, true] as const),
  ...['0', 'f', 'F', 'false', 'False', 'FALSE'].map((text) => [text, false] as const),
]);
const DECIMAL = /^[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?$/i;
const HEX_DOUBLE = /^([-+]?)0x(?=\.?[\da-f])([\da-f]*)(?:\.([\da-f]*))?p([-+]?\d+)$/i;
const BASES: Readonly<Record<string, number>> = { '0b': 2, '0o': 8, '0x': 16 };
const NOT_AN_INTEGER = new Failure('is not an integer of 64 bits');

export function cannotBe(value: Value): Failure {
  return new Failure(`cannot be ${typeOf(value)}`);
}

export function toText(value: Value): string | null | Failure {
  if (typeof value === 'string' || value === null) return value;
  return value instanceof Uint8Array ? toHex(value) : toJson(value);
}

export function toHex(bytes: Uint8Array): string | Failure {
  return bytes.length * 2 > MAX_MADE_LENGTH ? TOO_LONG : Buffer.from(bytes).toString('hex');
}

/** Joins the texts of items, and stops as soon as that grows too long. */
export function join<Item>(
  items: Item[],
  delimiter: string,
  spell: (item: Item) => string | Failure,
): string | Failure {
  let joined: string | undefined;
  for (const item of items) {
    const text = spell(item);
    if (text instanceof Failure) return text;
    joined = joined === undefined ? text : joined + delimiter + text;
    if (joined.length > MAX_MADE_LENGTH) return TOO_LONG;
  }
  return joined ?? '';
}

function toJson(value: Value): string | Failure {
  if (typeof value === 'string') return quoteJson(value);
  if (typeof value === 'number') return spellDouble(value);
  if (typeof value !== 'object' || value === null) return String(value);
  if (value instanceof Duration) return String(value.ns);
  if (value instanceof Time) return spellTime(value);
  if (value instanceof Id) return `[${Buffer.from(value.hex, 'hex').join()}]`;
  if (value instanceof Uint8Array) return `"${Buffer.from(value).toString('base64')}"`;
  if (Array.isArray(value)) return between('[', join(value, ',', toJson), ']');
  const member = (key: string): string | Failure => between(`${quoteJson(key)}:`, toJson(value.get(key)!), '');
  return between('{', join([...value.keys()].sort(), ',', member), '}');
}

function between(before: string, text: string | Failure, after: string): string | Failure {
  return text instanceof Failure ? text : before + text + after;
}

function quoteJson(text: string): string {
  const escape = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return JSON.stringify(text).replace(/[<>&\u2028\u2029]/g, escape);
}

function spellDouble(double: number): string | Failure {
  if (!Number.isFinite(double)) return new Failure('is not a finite number');
  return Object.is(double, -0) ? '-0' : String(double).replace(/e-(\d)$/, 'e-0$1');
}

function spellTime(time: Time): string | Failure {
  const { date, ns } = splitTime(time);
  if (!(date.getUTCFullYear() >= 0 && date.getUTCFullYear() <= 9999))
    return new Failure('is not within the years 0 to 9999');
  const fraction = `.${String(ns).padStart(9, '0')}`.replace(/\.?0*$/, '');
  return `"${date.toISOString().slice(0, 19)}${fraction}Z"`;
}

/** The whole second, and the nanoseconds after it. */
export function splitTime({ unixNs }: Time): { date: Date; ns: bigint } {
  const ns = modulo(unixNs, 1_000_000_000n);
  return { date: new Date(Number((unixNs - ns) / 1_000_000n)), ns };
}

/** Never negative, where `%` has the sign of what is divided. */
export function modulo(integer: bigint, divisor: bigint): bigint {
  return ((integer % divisor) + divisor) % divisor;
}

export function toInteger(value: Value): bigint | null | Failure {
  if (typeof value === 'bigint' || value === null) return value;
  if (typeof value === 'string') return parseInteger(value, 10);
  if (typeof value === 'boolean') return BigInt(value);
  if (typeof value !== 'number') return cannotBe(value);
  // What Go gives for a double that is out of range, on x86.
  return Math.abs(value) < 2 ** 63 ? BigInt(Math.trunc(value)) : MIN_INT64;
}

/** With a base of 0, the text's own prefix gives the base, and underscores may group its digits. */
export function parseInteger(text: string, givenBase: number): bigint | Failure {
  if (!/^[-+]?\w+$/.test(text)) return NOT_AN_INTEGER;
  let [digits, base] = [text.replace(/^[-+]/, '').toLowerCase(), givenBase];
  if (base === 0) {
    if (/^_|__|_$/.test(digits)) return NOT_AN_INTEGER;
    const prefixed = BASES[digits.slice(0, 2)];
    base = prefixed ?? (digits.startsWith('0') ? 8 : 10);
    digits = digits.slice(prefixed ? 2 : 0).replaceAll('_', '');
  }
  if (digits === '' || base < 2 || base > 36) return NOT_AN_INTEGER;
  const [sign, bigBase] = [text.startsWith('-') ? -1n : 1n, BigInt(base)];
  let integer = 0n;
  for (const character of digits) {
    const digit = parseInt(character, base);
    if (Number.isNaN(digit)) return NOT_AN_INTEGER;
    integer = integer * bigBase + sign * BigInt(digit);
    if (!isInt64(integer)) return NOT_AN_INTEGER;
  }
  return integer;
}

export function toDouble(value: Value): number | null | Failure {
  if (typeof value === 'object') return value && cannotBe(value);
  if (typeof value !== 'string') return Number(value);
  if (/^[-+]?inf(?:inity)?$/i.test(value)) return value.startsWith('-') ? -Infinity : Infinity;
  if (/^nan$/i.test(value)) return NaN;
  const double = parseDouble(value.replace(/(?<=\d)_(?=\d)/g, ''));
  return Number.isFinite(double) ? double : new Failure('is not a number');
}

function parseDouble(text: string): number {
  if (DECIMAL.test(text)) return Number(text);
  const [, sign, whole, fraction = '', exponent] = HEX_DOUBLE.exec(text) ?? [];
  return Number(`${sign}1`) * Number(`0x${whole}${fraction}`) * 2 ** (Number(exponent) - 4 * fraction.length);
}

export function toBoolean(value: Value): boolean | null | Failure {
  if (typeof value === 'object') return value && cannotBe(value);
  return typeof value === 'string' ? (BOOLEANS.get(value) ?? new Failure('is not true or false')) : Number(value) !== 0;
}

/** A number gives its eight bytes, the highest first. */
export function toBytes(value: Value): Uint8Array | Failure {
  if (value instanceof Uint8Array) return value;
  if (value === null || typeof value === 'string') return Buffer.from(value ?? '');
  if (typeof value === 'boolean') return Buffer.of(Number(value));
  if (typeof value === 'object') return cannotBe(value);
  const bytes = Buffer.alloc(8);
  if (typeof value === 'bigint') bytes.writeBigInt64BE(value);
  else bytes.writeDoubleBE(value);
  return bytes;
}
