// How a converter declares its parameters, and the types that they can have.
import type { SpanDetails } from '../../../formats/span-details.js';
import { cannotBe } from '../conversions.js';
import { Failure } from '../errors.js';
import { Duration, type Result, Time, type Value, type ValueMap } from '../values.js';

/** Checks an argument, and gives it in the form that the converter works on. A reason goes on from the parameter's name. */
export interface Parameter<Taken> {
  (value: Value, isFixed: boolean): Taken | Failure;
  /** Of a parameter that may be left out. */
  fallback?: Value;
}

export interface Converter {
  /** In their order. */
  parameters: Readonly<Record<string, Parameter<unknown>>>;
  run(args: Record<string, unknown>, span: SpanDetails): Result;
  /** Its result depends on more than its arguments. */
  varies?: boolean;
  /** Of a list that is written out as its argument, it reads no item after the first that is not nil. */
  stopsAtValue?: boolean;
}

export type Converters = Readonly<Record<string, Converter>>;

type Arguments<Parameters> = {
  [Name in keyof Parameters]: Parameters[Name] extends (...given: never) => infer Taken
    ? Exclude<Taken, Failure>
    : never;
};

export function converter<Parameters extends Converter['parameters']>(
  parameters: Parameters,
  run: (args: Arguments<Parameters>, span: SpanDetails) => Result,
): Converter {
  return { parameters, run };
}

function only<Taken extends Value>(isTaken: (value: Value) => value is Taken): Parameter<Taken> {
  return (value) => (isTaken(value) ? value : cannotBe(value));
}

export const any: Parameter<Value> = (value) => value;
export const text = only((value) => typeof value === 'string');
export const integer = only((value) => typeof value === 'bigint');
export const boolean = only((value) => typeof value === 'boolean');
export const time = only((value) => value instanceof Time);
export const duration = only((value) => value instanceof Duration);
export const list = only((value): value is Value[] => Array.isArray(value));
export const map = only((value): value is ValueMap => value instanceof Map);

export function optional<Taken>(parameter: Parameter<Taken>, fallback: Value): Parameter<Taken> {
  return Object.assign((value: Value, isFixed: boolean) => parameter(value, isFixed), { fallback });
}

/** A parameter that is worked into something else, once if its argument is the same for every span. */
export function prepared<Taken, Made>(
  parameter: Parameter<Taken>,
  prepare: (taken: Taken, isFixed: boolean) => Made | Failure,
): Parameter<Made> {
  return (value, isFixed) => {
    const taken = parameter(value, isFixed);
    return taken instanceof Failure ? taken : prepare(taken, isFixed);
  };
}
