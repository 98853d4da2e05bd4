// Converters that test a value's type, change it, or look into a list or a map.
import { MAX_NESTING_DEPTH, tooDeep } from '../../../formats/limits.js';
import { cannotBe, parseInteger, toBoolean, toBytes, toDouble, toInteger, toText } from '../conversions.js';
import { Failure } from '../errors.js';
import { Duration, Id, isEqual, type Result, type Value } from '../values.js';
import {
  any,
  type Converter,
  converter,
  type Converters,
  integer,
  list,
  map,
  type Parameter,
  prepared,
  text,
} from './converter.js';

const is = (test: (value: Value) => boolean): Converter => converter({ target: any }, ({ target }) => test(target));

const to = (convert: Parameter<Value>): Converter => converter({ target: convert }, ({ target }) => target);

/** Takes the id's own bytes, or their hex. */
const idOf = (length: number): Parameter<Id> =>
  prepared(toBytes, (given) => {
    const hex = Buffer.from(given).toString(given.length === length ? 'hex' : 'latin1');
    const isId = hex.length === 2 * length && /^[\da-f]+$/i.test(hex);
    return isId ? new Id(hex.toLowerCase()) : new Failure(`must be ${length} bytes, or ${2 * length} hex digits`);
  });

export const TYPE_CONVERTERS: Converters = {
  IsBool: is((value) => typeof value === 'boolean'),
  IsDouble: is((value) => typeof value === 'number'),
  IsInt: is((value) => typeof value === 'bigint'),
  IsString: is((value) => typeof value === 'string'),
  IsList: is(Array.isArray),
  IsMap: is((value) => value instanceof Map),
  IsEmpty: is(isEmpty),

  Bool: to(toBoolean),
  Double: to(toDouble),
  Int: to(toInteger),
  String: to(toText),
  SpanID: to(idOf(8)),
  TraceID: to(idOf(16)),
  ParseInt: converter({ target: text, base: integer }, ({ target, base }) => parseInteger(target, Number(base))),
  ParseJSON: converter({ target: text }, ({ target }) => parseJson(target)),
  Log: converter({ target: toDouble }, ({ target }) =>
    target === null || target <= 0 ? new Failure('needs a number above 0') : Math.log(target),
  ),

  Len: converter({ target: (value: Value) => lengthOf(value) ?? cannotBe(value) }, ({ target }) => BigInt(target)),
  Keys: converter({ target: map }, ({ target }) => [...target.keys()]),
  Values: converter({ target: map }, ({ target }) => [...target.values()]),
  ContainsValue: converter({ target: list, item: any }, ({ target, item }) => target.some((one) => isEqual(one, item))),
  Index: converter({ target: any, value: any }, ({ target, value }) => indexOf(target, value)),
  Coalesce: {
    ...converter({ values: list }, ({ values }) => values.find((value) => value !== null) ?? null),
    stopsAtValue: true,
  },
};

function lengthOf(value: Value): number | undefined {
  if (typeof value === 'string') return Buffer.byteLength(value);
  if (Array.isArray(value) || value instanceof Uint8Array) return value.length;
  return value instanceof Map ? value.size : undefined;
}

function isEmpty(value: Value): boolean {
  if (value instanceof Duration) return value.ns === 0n;
  if (value instanceof Id) return /^0+$/.test(value.hex);
  return typeof value === 'object' && value !== null ? lengthOf(value) === 0 : !value && !Number.isNaN(value);
}

function indexOf(target: Value, value: Value): Result {
  if (Array.isArray(target)) return BigInt(target.findIndex((item) => isEqual(item, value)));
  if (typeof target !== 'string' || typeof value !== 'string') return new Failure('needs a list, or two strings');
  return BigInt(Buffer.from(target).indexOf(value));
}

function parseJson(json: string): Result {
  const failure = new Failure('needs a JSON object or list');
  if (!/^\s*[[{]/.test(json)) return failure;
  try {
    return fromJson(JSON.parse(json), 0);
  } catch {
    return failure;
  }
}

/** Every number of JSON is a double. */
function fromJson(value: unknown, depth: number): Value {
  if (typeof value !== 'object' || value === null) return value as Value;
  if (depth >= MAX_NESTING_DEPTH) throw tooDeep('The JSON');
  if (Array.isArray(value)) return value.map((item) => fromJson(item, depth + 1));
  return new Map(Object.entries(value).map(([key, member]) => [key, fromJson(member, depth + 1)]));
}
