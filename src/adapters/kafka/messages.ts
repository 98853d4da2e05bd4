import { InvalidInputError } from '../../errors.js';
import { missingFields, parseIngestSpan, toSpan } from '../../formats/sentry/ingest-spans.js';
import type { RejectedSpan, Span } from '../../types.js';
import type { KafkaMessage } from './client.js';

/** Why a message cannot be buffered. */
export interface Fault {
  /** As the client gave it. */
  message: KafkaMessage;
  reason: RejectedSpan['reason'];
  /** What is wrong with the message. */
  problem: string;
}

export interface ReadMessages {
  spans: Span[];
  /** The message of each span. */
  sources: KafkaMessage[];
  faults: Fault[];
  /** The fields that Sentry's schema requires and one of the spans lacks, each with the first such message. */
  lacking: Map<string, KafkaMessage>;
}

export function readMessages(messages: readonly KafkaMessage[], requireFields: boolean): ReadMessages {
  const read: ReadMessages = { spans: [], sources: [], faults: [], lacking: new Map() };
  for (const message of messages) {
    try {
      if (message.value === null) throw new InvalidInputError('The message has no value');
      const fields = parseIngestSpan(message.value);
      const span = toSpan(fields, message.value);
      const missing = missingFields(fields);
      if (requireFields && missing.length > 0) {
        throw new InvalidInputError(`The span lacks ${missing.join(', ')}, which Sentry's schema requires`);
      }
      for (const field of missing) if (!read.lacking.has(field)) read.lacking.set(field, message);
      read.spans.push(span);
      read.sources.push(message);
    } catch (error) {
      if (!(error instanceof InvalidInputError)) throw error;
      read.faults.push({ message, reason: 'invalid', problem: error.message });
    }
  }
  return read;
}

export function timestampsOf(messages: readonly KafkaMessage[]): number[] {
  return messages.map(({ timestamp }) => Number(timestamp));
}
