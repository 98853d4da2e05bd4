import { InvalidInputError } from '../../errors.js';
import { mustBe, WideNumber } from '../json/values.js';

const RFC_3339 = /^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d):([0-5]\d|60)(\.\d+)?(Z|[+-]\d\d:?\d\d)?$/i;
const DECIMAL = /^\d+(?:\.\d+)?$/;
const MAX_TIME_LENGTH = 64;

/** As seconds, the least of these is in the year 5138. In its own unit, each is in 1973. */
const SMALLER_UNITS = [
  [1e17, 'nanoseconds'],
  [1e14, 'microseconds'],
  [1e11, 'milliseconds'],
] as const;

/** Reads Unix seconds from a number, its text, or RFC 3339 text. */
export function readTime(value: unknown, field: string): number {
  const seconds = secondsOf(value);
  if (seconds === undefined) throw mustBe(field, 'Unix seconds or an RFC 3339 time, from 1970 on', value);
  refuseSmallerUnit(seconds, field);
  return seconds;
}

export function refuseSmallerUnit(seconds: number | undefined, field: string): void {
  if (seconds === undefined || seconds < SMALLER_UNITS[2][0]) return;
  const [, unit] = SMALLER_UNITS.find(([least]) => seconds >= least)!;
  throw new InvalidInputError(`${field} must be Unix seconds, but ${seconds} looks like ${unit}`);
}

export function secondsOf(value: unknown): number | undefined {
  const seconds =
    typeof value === 'number' ? value : Number(value instanceof WideNumber ? value.text : toDecimal(value));
  return seconds >= 0 && seconds < Infinity ? seconds : undefined;
}

/** A double holds microseconds and no more. For a time that was written more finely, this gives its nanoseconds. */
export function finerTimeOf(value: unknown): string | undefined {
  const [whole, fraction = ''] = toDecimal(value instanceof WideNumber ? value.text : value)?.split('.') ?? [];
  return /^\d{6}0{0,2}[1-9]/.test(fraction) ? whole + fraction.slice(0, 9).padEnd(9, '0') : undefined;
}

/** The digits of the Unix seconds that a text stands for. */
function toDecimal(text: unknown): string | undefined {
  if (typeof text !== 'string' || text.length > MAX_TIME_LENGTH) return undefined;
  const match = RFC_3339.exec(text);
  if (!match) return DECIMAL.test(text) ? text : undefined;
  // Without a zone, Sentry means UTC, where Date would take the machine's.
  const [, date = '', minute = '', second = '', fraction = '', zone = 'Z'] = match;
  // Date rolls 30 February over into March.
  if (new Date(date).getUTCDate() !== Number(date.slice(8))) return undefined;
  const whole = Date.parse(`${date}T${minute}:00${zone.toUpperCase()}`) / 1000 + Number(second);
  // Date keeps milliseconds only. Joined as text, the result is the double that the same time gives as a number.
  return `${whole}${fraction}`;
}
