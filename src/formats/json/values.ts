import { InvalidInputError, messageOf, quote } from '../../errors.js';
import { toText } from '../bytes.js';
import { hasFewBrackets, surveyJson, type TextRange } from './text.js';

export type JsonObject = Record<string, unknown>;

const JSON_NUMBER = /^-?(?:0|[1-9]\d*)(?:\.\d+)?(?:e[+-]?\d+)?$/i;
/** No number that the survey lets pass comes near this, so its multiples can stand in for the wide ones. */
const STAND_IN = 1e200;

let wideNumbersWritten = 0;

/** A number that a double would change, as its text. Not a bigint, because applications give that a `toJSON`. */
export class WideNumber {
  constructor(readonly text: string) {}

  get isInteger(): boolean {
    return isIntegerText(this.text);
  }

  toJSON(): string {
    wideNumbersWritten++;
    return this.text;
  }
}

function isIntegerText(text: string): boolean {
  return /^-?\d+$/.test(text);
}

/** Reads the text of a JSON number. */
export function exactNumber(text: string): number | WideNumber {
  const value = Number(text);
  if (Number.isSafeInteger(value)) return value;
  // A tool that takes every number for a decimal adds `.0` to nanoseconds.
  const digits = text.replace(/\.0+$/, '');
  return Number.isFinite(value) && !isIntegerText(digits) ? value : new WideNumber(digits);
}

export function isObject(value: unknown): value is JsonObject {
  return typeof value === 'object' && value !== null && !Array.isArray(value) && !(value instanceof WideNumber);
}

/** For optional fields of a message, which senders leave out, null or, in PHP, write as an empty array. */
export function objectOrEmpty(value: unknown): JsonObject {
  return isObject(value) ? value : {};
}

/** Assigns a key that came from the input, where plain assignment of `__proto__` would change the prototype. */
export function setOwn<Value>(object: Record<string, Value>, key: string, value: Value): void {
  if (key !== '__proto__') object[key] = value;
  else Object.defineProperty(object, key, { value, enumerable: true, writable: true, configurable: true });
}

/** Parses an object whose numbers may be rounded, because they are not written out again. */
export function parseObject(input: Uint8Array | string, subject: string): JsonObject {
  const text = toText(input, subject);
  if (!hasFewBrackets(text)) surveyJson(text, subject);
  return parseWith(JSON.parse, text, subject);
}

/** Parses an object and keeps its wide numbers. */
export function parseObjectExactly(input: Uint8Array | string, subject: string): JsonObject {
  return parseKeeping(toText(input, subject), subject, false);
}

/** Also keeps `1.0` apart from `1`, and every digit of a time. In Sentry's JSON, a number's text is its only type. */
export function parseObjectAsWritten(input: Uint8Array | string, subject: string): JsonObject {
  return parseKeeping(toText(input, subject), subject, true);
}

function parseKeeping(text: string, subject: string, asWritten: boolean): JsonObject {
  const wideNumbers = surveyJson(text, subject, asWritten);
  const read = asWritten ? writtenNumber : exactNumber;
  return parseWith(
    wideNumbers.length === 0 ? JSON.parse : () => parseWithStandIns(text, wideNumbers, read),
    text,
    subject,
  );
}

function writtenNumber(text: string): number | WideNumber {
  return isIntegerText(text) ? exactNumber(text) : new WideNumber(text);
}

/** Before Node 21 the native parser hides a number's text, and one in JavaScript is many times slower. */
function parseWithStandIns(text: string, wideNumbers: readonly TextRange[], read: (text: string) => unknown): unknown {
  const originals = wideNumbers.map(([start, end]) => text.slice(start, end));
  const pieces = wideNumbers.map(([start], index) => {
    const before = text.slice(wideNumbers[index - 1]?.[1] ?? 0, start);
    return `${before} ${(index + 1) * STAND_IN} `;
  });
  try {
    if (originals.every((original) => JSON_NUMBER.test(original))) {
      return restoreNumbers(JSON.parse(pieces.join('') + text.slice(wideNumbers.at(-1)?.[1])), originals.map(read));
    }
  } catch (error) {
    if (!(error instanceof SyntaxError)) throw error;
  }
  // The text is invalid, and the error has to cite it as it was sent.
  return JSON.parse(text);
}

function restoreNumbers(value: unknown, originals: readonly unknown[]): unknown {
  if (typeof value === 'number') {
    return value < STAND_IN ? value : originals[Math.round(value / STAND_IN) - 1];
  }
  if (Array.isArray(value)) return value.map((item) => restoreNumbers(item, originals));
  if (isObject(value)) for (const key of Object.keys(value)) setOwn(value, key, restoreNumbers(value[key], originals));
  return value;
}

function parseWith(parse: (text: string) => unknown, text: string, subject: string): JsonObject {
  let value: unknown;
  try {
    value = parse(text);
  } catch (error) {
    // The parser's message cites the input, control characters included.
    const cause = quote(messageOf(error).slice(0, 200)).slice(1, -1).replaceAll('\\"', '"');
    throw new InvalidInputError(`${subject} is not valid JSON: ${cause}`);
  }
  return requireObject(value, subject);
}

export function stringifyJson(value: unknown): string {
  const before = wideNumbersWritten;
  const text = JSON.stringify(value);
  // Before Node 21 the native writer cannot emit raw digits, so a value in which it met some is written again.
  return wideNumbersWritten === before ? text : stringifyWideNumbers(value);
}

function stringifyWideNumbers(value: unknown): string {
  if (value instanceof WideNumber) return value.text;
  if (Array.isArray(value)) return `[${value.map(stringifyWideNumbers).join(',')}]`;
  if (!isObject(value)) return JSON.stringify(value ?? null);
  const members = Object.entries(value).filter(([, member]) => member !== undefined);
  return `{${members.map(([key, member]) => `${JSON.stringify(key)}:${stringifyWideNumbers(member)}`).join(',')}}`;
}

export function requireObject(value: unknown, field: string): JsonObject {
  if (!isObject(value)) throw mustBe(field, 'a JSON object', value);
  return value;
}

/** Reads a list that may be absent. */
export function listOf(value: unknown, field: string): readonly unknown[] {
  if (value == null) return [];
  if (!Array.isArray(value)) throw mustBe(field, 'an array', value);
  return value;
}

export function mustBe(field: string, expected: string, actual: unknown): InvalidInputError {
  if (actual === undefined) return new InvalidInputError(`${field} is missing`);
  return new InvalidInputError(`${field} must be ${expected}, but is ${describe(actual)}`);
}

function describe(value: unknown): string {
  if (typeof value === 'string') return quote(value.length > 64 ? `${value.slice(0, 64)}…` : value);
  if (value instanceof WideNumber)
    return value.text.length > 15 || !isFinite(+value.text) ? 'a number out of range' : value.text;
  if (Array.isArray(value)) return 'an array';
  return isObject(value) ? 'an object' : String(value);
}
