// OTLP's scalars as its JSON has them, and as protobuf's own JSON printers do.
import { isObject, type JsonObject, mustBe, stringifyJson, WideNumber } from '../json/values.js';
import { wrongId } from './checker.js';
import type { Field } from './schema.js';

const NUMBER = /^-?\d+(?:\.\d+)?(?:e[+-]?\d+)?$/i;
const ENUM_PREFIX = /^.*?_(?:KIND|CODE)_/;
/** Each level of a plain value takes up to three of protobuf's hundred. */
const MAX_PLAIN_DEPTH = 24;

/** Reads an id as hex. An empty one is `''`. */
export function readId(value: unknown, field: Field): string {
  if (value === '' || (Array.isArray(value) && value.length === 0)) return '';
  if (typeof value === 'string') {
    if (value.length === field.idBytes * 2 && /^[0-9a-f]+$/i.test(value)) return value;
    // OTLP asks for hex, but protobuf's own JSON printers write bytes as base64.
    const decoded = /^[\w+/-]+=+$/.test(value) ? Buffer.from(value, 'base64') : undefined;
    if (decoded?.length === field.idBytes) return decoded.toString('hex');
  }
  throw wrongId(field, value);
}

export function readInteger(value: unknown, field: string): bigint {
  const given = value instanceof WideNumber ? value.text : value;
  if (typeof given === 'string' && /^-?\d{1,20}$/.test(given)) return BigInt(given);
  if (typeof given === 'number' && Number.isInteger(given) && Math.abs(given) <= 2 ** 64) return BigInt(given);
  // Some versions of OpenTelemetry's JavaScript exporter print the two halves.
  if (isObject(given) && Number.isInteger(given.low) && Number.isInteger(given.high)) {
    const { low, high, unsigned } = given as { low: number; high: number; unsigned?: unknown };
    return (BigInt(unsigned ? high >>> 0 : high) << 32n) + BigInt(low >>> 0);
  }
  throw mustBe(field, 'a 64-bit integer', value);
}

export function readTime(value: unknown, field: string): bigint {
  const time = readInteger(value, field);
  if (BigInt.asUintN(64, time) !== time) throw mustBe(field, 'Unix nanoseconds, from 1970 on', String(time));
  return time;
}

export function readUint32(value: unknown, field: string): number {
  const number = typeof value === 'string' && /^\d{1,20}$/.test(value) ? Number(value) : value;
  if (typeof number !== 'number' || number >>> 0 !== number) throw mustBe(field, 'a whole number of 32 bits', value);
  return number;
}

/**
 * OTLP asks for the number, of which a later version may add more. Protobuf's own JSON printers write the name,
 * and people its last word.
 */
export function readEnum(value: unknown, { name, values }: Field): number {
  if (typeof value !== 'string' || /^\d+$/.test(value)) return readUint32(value, name);
  if (values.includes(value)) return values.indexOf(value);
  // Also as languages print an enum: `SpanKind.SERVER`, `SpanKindServer`.
  const word = lettersOf(value);
  const number = values.findIndex((known) => [known, known.replace(ENUM_PREFIX, '')].map(lettersOf).includes(word));
  if (number < 0) throw mustBe(name, `a number or a name such as ${values[1]}`, value);
  return number;
}

function lettersOf(text: string): string {
  return text.replace(/[\s_.]/g, '').toLowerCase();
}

export function readDouble(value: unknown): number {
  const given = value instanceof WideNumber ? value.text : value;
  const isNumeric = typeof given === 'string' && (NUMBER.test(given) || /^(?:NaN|-?Infinity)$/.test(given));
  if (typeof given !== 'number' && !isNumeric) throw mustBe('doubleValue', 'a number', value);
  return Number(given);
}

/** Gives a plain JSON value the shape of an `AnyValue`. What lies too deep for protobuf stays JSON text. */
export function toAnyValue(value: unknown, depth = 0): JsonObject {
  if (value == null) return {};
  if (typeof value === 'string') return { stringValue: value };
  if (typeof value === 'boolean') return { boolValue: value };
  if (typeof value === 'number' || value instanceof WideNumber) return { intValue: value };
  if (depth >= MAX_PLAIN_DEPTH) return { stringValue: stringifyJson(value) };
  if (Array.isArray(value)) return { arrayValue: { values: value.map((item) => toAnyValue(item, depth + 1)) } };
  const values = Object.entries(value).map(([key, member]) => ({ key, value: toAnyValue(member, depth + 1) }));
  return { kvlistValue: { values } };
}
