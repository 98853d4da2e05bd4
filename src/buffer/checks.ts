// Checks of options and arguments. Each names what is wrong.
import { InvalidOptionError, quote } from '../errors.js';

/** The longest delay that a Node timer takes. */
export const MAX_TIMER_MS = 2 ** 31 - 1;
/** The range of a Date. */
const MAX_TIME_MS = 8.64e15;

/** Describes a value for a message, without repeating much of it. */
export function describe(value: unknown): string {
  if (typeof value === 'string') return value.length > 40 ? `a string of ${value.length} characters` : quote(value);
  if (value == null || typeof value === 'number' || typeof value === 'boolean') return String(value);
  if (Array.isArray(value)) return 'an array';
  return typeof value === 'object' ? 'an object' : `a ${typeof value}`;
}

export function checkInteger(name: string, value: unknown, min: number, max = Number.MAX_SAFE_INTEGER): number {
  if (typeof value === 'number' && Number.isInteger(value) && value >= min && value <= max) return value;
  const range = max === Number.MAX_SAFE_INTEGER ? `of ${min} or more` : `from ${min} to ${max}`;
  throw new InvalidOptionError(name, `must be a whole number ${range}, but is ${describe(value)}.`);
}

/** As checkInteger, for a limit that Infinity turns off. */
export function checkLimit(name: string, value: unknown, min: number): number {
  return value === Infinity ? value : checkInteger(name, value, min);
}

export function checkTime(name: string, value: unknown): number | undefined {
  if (value === undefined) return undefined;
  const time = value instanceof Date ? value.getTime() : value;
  if (typeof time === 'number' && Math.abs(time) <= MAX_TIME_MS) return time;
  throw new InvalidOptionError(name, `must be a time in Unix milliseconds, but is ${describe(time)}.`);
}

export function checkBoolean(name: string, value: unknown): boolean {
  if (typeof value === 'boolean') return value;
  throw new InvalidOptionError(name, `must be true or false, but is ${describe(value)}.`);
}

export function checkFunction<T>(name: string, value: T): T {
  if (typeof value === 'function') return value;
  throw new InvalidOptionError(name, `must be a function, but is ${describe(value)}.`);
}

export function checkOptionalFunction<T>(name: string, value: T | undefined): T | undefined {
  return value === undefined ? undefined : checkFunction(name, value);
}

export function checkArray(name: string, value: unknown): void {
  if (!Array.isArray(value)) throw new InvalidOptionError(name, `must be an array, but is ${describe(value)}.`);
}

export function checkObject(name: string, value: unknown): void {
  if (typeof value === 'object' && value !== null) return;
  throw new InvalidOptionError(name, `must be an object, but is ${describe(value)}.`);
}
