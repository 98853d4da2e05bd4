// An expression as a closure, and the ways in which closures are put together.
import type { SpanDetails } from '../../formats/span-details.js';
import { Failure } from './errors.js';
import type { Read } from './paths.js';
import type { Value } from './values.js';

export interface Compiled<Outcome = Value> {
  read: Read<Outcome | Failure>;
  /** Set if the outcome is the same for every span. */
  fixed?: {
    outcome: Outcome | Failure;
    /** It is written out, and not worked out. The Collector checks only such values when it starts. */
    isLiteral: boolean;
  };
}

export function fixed<Outcome>(outcome: Outcome | Failure, isLiteral: boolean): Compiled<Outcome> {
  return { read: () => outcome, fixed: { outcome, isLiteral } };
}

export function isLiteral({ fixed }: Compiled<unknown>): boolean {
  return fixed?.isLiteral === true;
}

/** Works out now what depends only on operands that are fixed. */
export function settle<Outcome>(
  read: Read<Outcome | Failure>,
  operands: readonly Compiled<unknown>[],
  staysLiteral = false,
): Compiled<Outcome> {
  if (!operands.every((operand) => operand.fixed)) return { read };
  return fixed(read(undefined as unknown as SpanDetails, 0), staysLiteral && operands.every(isLiteral));
}

/** Reads each operand in turn, up to the first that fails. */
export function readAll<Outcome>(operands: readonly Compiled<Outcome>[]): Read<Outcome[] | Failure> {
  return (span, index) => {
    const outcomes: Outcome[] = [];
    for (const { read } of operands) {
      const outcome = read(span, index);
      if (outcome instanceof Failure) return outcome;
      outcomes.push(outcome);
    }
    return outcomes;
  };
}

/** Goes on from what `read` gives, unless that is a failure. */
export function andThen<First, Next>(read: Read<First | Failure>, next: (first: First) => Next): Read<Next | Failure> {
  return (span, index) => {
    const first = read(span, index);
    return first instanceof Failure ? first : next(first);
  };
}
