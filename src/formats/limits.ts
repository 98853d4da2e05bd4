import { InvalidInputError } from '../errors.js';

/** Levels of JSON objects and arrays, or of protobuf messages. It is also protobuf's own limit. */
export const MAX_NESTING_DEPTH = 100;

/** Objects, arrays or messages in one document. An empty one takes two bytes to send and a hundred to hold. */
export const MAX_OBJECTS = 4_000_000;

/** Characters of payload made from one input. Shared attributes are copied to each span, so input size is no bound. */
export const MAX_CONVERTED_SIZE = 256 * 1024 * 1024;

/** The same for an OTLP request to a receiver, which never holds all those copies at once. */
export const MAX_BATCH_SIZE = 1024 * 1024 * 1024;

export const MAX_ENVELOPE_ITEMS = 100_000;

/** Bad spans in one input, past which the input itself is taken to be bad. */
export const MAX_REJECTED_SPANS = 10_000;

/** Faulty optional fields in one input, likewise. */
export const MAX_DROPPED_FIELDS = 100_000;

/** Refuses a whole input, where any other `InvalidInputError` inside it rejects one span. */
export class LimitError extends InvalidInputError {}

export function isRecoverable(error: unknown): error is InvalidInputError {
  return error instanceof InvalidInputError && !(error instanceof LimitError);
}

export function tooDeep(subject: string): LimitError {
  return new LimitError(`${subject} is nested more than ${MAX_NESTING_DEPTH} levels deep`);
}

export function tooManyObjects(subject: string): LimitError {
  return new LimitError(`${subject} holds more than ${MAX_OBJECTS} objects. Send it in smaller parts.`);
}

export function tooMuchPayload(limit = MAX_CONVERTED_SIZE): LimitError {
  return new LimitError(`The spans come to more than ${limit / 2 ** 20} MiB. Send fewer at a time.`);
}
