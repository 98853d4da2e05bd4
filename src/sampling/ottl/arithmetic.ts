import { Failure } from './errors.js';
import type { Operator } from './syntax.js';
import {
  Duration,
  isInt64,
  isNumeric,
  MAX_INT64,
  MIN_INT64,
  type Result,
  Time,
  toInt64,
  typeOf,
  type Value,
} from './values.js';

const BY_ZERO = new Failure('A number was divided by zero');

export function calculate(left: Value, operator: Operator, right: Value): Result {
  if (isNumeric(left) && isNumeric(right)) {
    if (operator === '/' && Number(right) === 0) return BY_ZERO;
    if (typeof left === 'bigint' && typeof right === 'bigint') return toInt64(ON_INTEGERS[operator](left, right));
    return ON_DOUBLES[operator](Number(left), Number(right));
  }
  const result = operator === '+' ? add(left, right) : operator === '-' ? subtract(left, right) : undefined;
  return result ?? new Failure(`"${operator}" cannot take ${typeOf(left)} and ${typeOf(right)}`);
}

export function negate(value: Value): Result {
  if (typeof value === 'bigint') return toInt64(-value);
  return typeof value === 'number' ? -value : new Failure(`"-" cannot take ${typeOf(value)}`);
}

const ON_INTEGERS: Readonly<Record<Operator, (left: bigint, right: bigint) => bigint>> = {
  '+': (left, right) => left + right,
  '-': (left, right) => left - right,
  '*': (left, right) => left * right,
  '/': (left, right) => left / right,
};

const ON_DOUBLES: Readonly<Record<Operator, (left: number, right: number) => number>> = {
  '+': (left, right) => left + right,
  '-': (left, right) => left - right,
  '*': (left, right) => left * right,
  '/': (left, right) => left / right,
};

function add(left: Value, right: Value): Value | undefined {
  if (left instanceof Duration && right instanceof Time) return new Time(right.unixNs + left.ns);
  if (!(right instanceof Duration)) return undefined;
  if (left instanceof Time) return new Time(left.unixNs + right.ns);
  return left instanceof Duration ? new Duration(toInt64(left.ns + right.ns)) : undefined;
}

function subtract(left: Value, right: Value): Value | undefined {
  if (left instanceof Time && right instanceof Time) {
    // Times more than 292 years apart give the longest duration that there is.
    const ns = left.unixNs - right.unixNs;
    return new Duration(isInt64(ns) ? ns : ns > 0n ? MAX_INT64 : MIN_INT64);
  }
  return right instanceof Duration ? add(left, new Duration(toInt64(-right.ns))) : undefined;
}
