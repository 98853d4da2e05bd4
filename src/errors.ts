import type { Segment } from './types.js';

export type ErrorCode =
  | 'INVALID_OPTION'
  | 'INVALID_INPUT'
  | 'BACKPRESSURE'
  | 'REDIS_UNAVAILABLE'
  | 'REDIS_ERROR'
  | 'SHARD_MISMATCH'
  | 'FORMAT_TOO_NEW'
  | 'CALLBACK_FAILED'
  | 'CALLBACK_TIMEOUT'
  | 'UNDELIVERABLE'
  | 'LEASE_LOST'
  | 'CORRUPT_SEGMENT'
  | 'DICTIONARY_MISSING'
  | 'BACK_END_FAILED'
  | 'KAFKA_FAILED'
  | 'NO_ZSTD'
  | 'CLOSED';

/** The base of every error that this package raises. */
export class SpansBufferError extends Error {
  override name = 'SpansBufferError';

  constructor(
    readonly code: ErrorCode,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

/** An option or argument is not usable. */
export class InvalidOptionError extends SpansBufferError {
  override name = 'InvalidOptionError';

  constructor(
    readonly option: string,
    problem: string,
  ) {
    super('INVALID_OPTION', `${option} ${problem}`);
  }
}

/** A reader was given bytes that are not in its format. */
export class InvalidInputError extends SpansBufferError {
  override name = 'InvalidInputError';

  constructor(message: string, options?: ErrorOptions) {
    super('INVALID_INPUT', message, options);
  }
}

export type BackpressureReason = 'maxmemory' | 'memory' | 'backlog';

/** Redis has no room for the batch now. Part of it may be stored; sending all of it again is safe. */
export class BackpressureError extends SpansBufferError {
  override name = 'BackpressureError';

  constructor(
    readonly reason: BackpressureReason,
    readonly retryAfterMs: number,
    message: string,
  ) {
    super('BACKPRESSURE', message);
  }
}

/** Redis did not answer, or cannot take writes now. The call may have taken effect; repeating it is safe. */
export class RedisUnavailableError extends SpansBufferError {
  override name = 'RedisUnavailableError';

  constructor(problem: string) {
    super('REDIS_UNAVAILABLE', `Redis is unavailable: ${problem}`);
  }
}

/** A callback throws this to say that no retry can help. The segment is dead-lettered at once. */
export class UndeliverableError extends SpansBufferError {
  override name = 'UndeliverableError';

  constructor(message: string, options?: ErrorOptions) {
    super('UNDELIVERABLE', message, options);
  }
}

export type SegmentIdentity = Pick<Segment, 'projectId' | 'traceId' | 'segmentId' | 'deliveryId' | 'attempt'>;

/** One segment could not be delivered. It names the segment and holds no payload. */
export class DeliveryError extends SpansBufferError {
  override name = 'DeliveryError';
  readonly segment: SegmentIdentity;

  constructor(
    code: 'CALLBACK_FAILED' | 'CALLBACK_TIMEOUT' | 'LEASE_LOST' | 'CORRUPT_SEGMENT' | 'DICTIONARY_MISSING',
    { projectId, traceId, segmentId, deliveryId, attempt }: SegmentIdentity,
    problem: string,
    options?: ErrorOptions,
  ) {
    const name = `Segment ${quote(segmentId)} of trace ${quote(traceId)} in project ${quote(projectId)}`;
    super(code, `${name}, attempt ${attempt}: ${problem}`, options);
    this.segment = { projectId, traceId, segmentId, deliveryId, attempt };
  }
}

/** Quotes a user's text for a message, with every control character escaped. */
export function quote(text: string): string {
  return JSON.stringify(text).replace(
    /[\u007f-\u009f\u2028\u2029\u202a-\u202e\u2066-\u2069]/g,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
