// Converters of times and durations. The calendar is always that of UTC.
import { modulo, splitTime } from '../conversions.js';
import { parseDurationNs, UNIT_NS } from '../duration.js';
import { Failure } from '../errors.js';
import { Duration, Time, toInt64 } from '../values.js';
import { type Converter, converter, type Converters, duration, integer, optional, text, time } from './converter.js';

/** Go rounds times as if they were counted from the year 1. */
const YEAR_1_TO_1970_NS = 62_135_596_800n * UNIT_NS.s;

const inWhole = (unitNs: bigint): Converter => converter({ duration }, ({ duration }) => duration.ns / unitNs);

const inFractional = (unitNs: bigint): Converter =>
  converter({ duration }, ({ duration: { ns } }) => Number(ns / unitNs) + Number(ns % unitNs) / Number(unitNs));

const since1970 = (unitNs: bigint): Converter =>
  converter({ time }, ({ time: { unixNs } }) => toInt64((unixNs - modulo(unixNs, unitNs)) / unitNs));

const ofCalendar = (read: (date: Date) => number): Converter =>
  converter({ time }, ({ time }) => {
    const number = read(splitTime(time).date);
    return Number.isNaN(number) ? new Failure('cannot take a time so far from now') : BigInt(number);
  });

export const TIME_CONVERTERS: Converters = {
  Duration: converter({ duration: text }, ({ duration }) => {
    const ns = parseDurationNs(duration);
    return ns === undefined ? new Failure('needs text such as "500ms" or "1m30s"') : new Duration(ns);
  }),
  Nanoseconds: inWhole(UNIT_NS.ns),
  Microseconds: inWhole(UNIT_NS.us),
  Milliseconds: inWhole(UNIT_NS.ms),
  Seconds: inFractional(UNIT_NS.s),
  Minutes: inFractional(UNIT_NS.m),
  Hours: inFractional(UNIT_NS.h),

  Now: { ...converter({}, () => new Time(BigInt(Date.now()) * UNIT_NS.ms)), varies: true },
  Unix: converter(
    { seconds: integer, nanoseconds: optional(integer, 0n) },
    ({ seconds, nanoseconds }) => new Time(seconds * UNIT_NS.s + nanoseconds),
  ),
  TruncateTime: converter({ time, duration }, ({ time, duration: { ns } }) =>
    ns > 0n ? new Time(time.unixNs - modulo(time.unixNs + YEAR_1_TO_1970_NS, ns)) : time,
  ),
  UnixNano: since1970(UNIT_NS.ns),
  UnixMicro: since1970(UNIT_NS.us),
  UnixMilli: since1970(UNIT_NS.ms),
  UnixSeconds: since1970(UNIT_NS.s),

  Year: ofCalendar((date) => date.getUTCFullYear()),
  Month: ofCalendar((date) => date.getUTCMonth() + 1),
  Day: ofCalendar((date) => date.getUTCDate()),
  Weekday: ofCalendar((date) => date.getUTCDay()),
  Hour: ofCalendar((date) => date.getUTCHours()),
  Minute: ofCalendar((date) => date.getUTCMinutes()),
  Second: ofCalendar((date) => date.getUTCSeconds()),
  Nanosecond: converter({ time }, ({ time }) => splitTime(time).ns),
};
