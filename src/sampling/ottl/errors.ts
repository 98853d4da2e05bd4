import { InvalidInputError } from '../../errors.js';

/** A condition cannot be compiled. */
export class ConditionError extends InvalidInputError {
  /** `at` is an offset in the condition's text. */
  constructor(at: number, problem: string) {
    super(`At character ${at + 1}: ${problem}`);
  }
}

/**
 * A condition has no answer for one span, as when it adds to an attribute that is missing. That may be so for most
 * spans, so this is returned, never thrown.
 */
export class Failure {
  constructor(readonly reason: string) {}
}
