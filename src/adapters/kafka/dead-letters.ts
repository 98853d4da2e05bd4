import { checkObject } from '../../buffer/checks.js';
import type { DeadLetter } from './batch-handler.js';
import type { DeadLetterProducer } from './client.js';
import type { OutgoingMessage } from './clients/senders.js';
import { isTooLarge } from './failures.js';
import { DEAD_LETTER_TOPIC } from './names.js';
import { MIN_MESSAGE_BYTES, overheadBytes, TopicWriter } from './topic-writer.js';

/** With the longest name of a topic, these leave room for some of the value under the lowest limit. */
const MAX_PROBLEM_BYTES = 256;
const MAX_CUT_KEY_BYTES = 128;

export interface DeadLetterSinkOptions {
  /** A connected producer. */
  producer: DeadLetterProducer;
  /** Default `ingest-spans-dlq`. */
  topic?: string | undefined;
  /** The largest message to try. Default 1 000 000. */
  maxMessageBytes?: number | undefined;
}

/** Makes an `onDeadLetter` that writes to a topic. It cuts what the topic would refuse, which would stop the partition. */
export function createDeadLetterSink(options: DeadLetterSinkOptions): (letter: DeadLetter) => Promise<void> {
  checkObject('options', options);
  const { producer, topic = DEAD_LETTER_TOPIC, maxMessageBytes } = options;
  return deadLetterSinkOn(new TopicWriter({ producer, topic, maxMessageBytes }));
}

export function deadLetterSinkOn(writer: TopicWriter): (letter: DeadLetter) => Promise<void> {
  return ({ message: { key, value, offset }, reason, problem, topic, partition }) =>
    writeDeadLetter(writer, { key, value, headers: { reason, problem, topic, partition: String(partition), offset } });
}

type Letter = OutgoingMessage & { key: Buffer | null; headers: { problem: string } };

export async function writeDeadLetter(writer: TopicWriter, letter: Letter): Promise<void> {
  for (let maxBytes = writer.maxMessageBytes; ;) {
    try {
      return await writer.write(cutLetter(letter, maxBytes));
    } catch (error) {
      if (!isTooLarge(error) || maxBytes === MIN_MESSAGE_BYTES) throw error;
      maxBytes = Math.max(Math.min(writer.limitBytes, maxBytes - 1), MIN_MESSAGE_BYTES);
    }
  }
}

function cutLetter({ key, value, headers: given }: Letter, maxBytes: number): OutgoingMessage {
  const headers: Record<string, string> = { ...given, problem: cutText(given.problem, MAX_PROBLEM_BYTES) };
  if (overheadBytes(key, headers) + (value?.length ?? 0) > maxBytes) {
    headers['cut-from-bytes'] = String((key?.length ?? 0) + (value?.length ?? 0));
    key &&= key.subarray(0, MAX_CUT_KEY_BYTES);
    value &&= value.subarray(0, maxBytes - overheadBytes(key, headers));
  }
  return { key, value, headers };
}

/** Cuts between characters. */
function cutText(text: string, maxBytes: number): string {
  return text.slice(0, new TextEncoder().encodeInto(text, new Uint8Array(maxBytes)).read);
}
