import { messageOf, quote, SpansBufferError } from '../../errors.js';

/** Kafka's UNKNOWN_TOPIC_OR_PARTITION, and librdkafka's own code for an unknown topic. */
const MISSING_TOPIC_CODES: unknown[] = [3, -188];
/** Kafka's MESSAGE_TOO_LARGE and RECORD_LIST_TOO_LARGE. librdkafka gives the first for its own limit too. */
const TOO_LARGE_CODES: unknown[] = [10, 18];

type ClientError = Error & { code?: unknown; type?: unknown };

/** The error and those that it wraps. */
export function causesOf(error: unknown): ClientError[] {
  const causes: ClientError[] = [];
  for (let cause = error as ClientError | undefined; cause && !causes.includes(cause); cause = cause.cause as Error) {
    causes.push(cause);
  }
  return causes;
}

export function isMissingTopic(error: unknown): boolean {
  return causesOf(error).some(({ code }) => MISSING_TOPIC_CODES.includes(code));
}

export function isTooLarge(error: unknown): boolean {
  return causesOf(error).some(({ code }) => TOO_LARGE_CODES.includes(code));
}

/** Adds the topic, which neither client names in its errors. */
export function topicError(action: 'read offsets of' | 'write to', topic: string, cause: unknown): SpansBufferError {
  const problem = isMissingTopic(cause) ? 'it does not exist.' : messageOf(cause);
  return new SpansBufferError('KAFKA_FAILED', `Cannot ${action} the topic ${quote(topic)}: ${problem}`, { cause });
}
