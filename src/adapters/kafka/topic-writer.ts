import { checkInteger } from '../../buffer/checks.js';
import { InvalidOptionError } from '../../errors.js';
import { type AnyProducer, type OutgoingMessage, type Sender, senderOf, type Sending } from './clients/senders.js';
import { isTooLarge, topicError } from './failures.js';
import { checkName } from './names.js';

/** Just under a broker's default `max.message.bytes`, and the default limit of Confluent's producer. */
export const DEFAULT_MAX_MESSAGE_BYTES = 1_000_000;
export const MIN_MESSAGE_BYTES = 1024;
/** Room for what the broker counts besides key, value and headers: the fields of a record and of its batch. */
const FRAMING_BYTES = 128;
/** What may share a request where nobody could tell which of its messages the broker had refused for their size. */
const BLIND_REQUEST_BYTES = 16_384;

export interface Destination {
  producer: AnyProducer;
  topic: string;
  maxMessageBytes?: number | undefined;
  compression?: number | undefined;
}

/** A message until its writer has heard what became of it. */
class Waiting implements Sending {
  readonly bytes: number;
  failure: { cause: unknown } | undefined;

  constructor(
    readonly message: OutgoingMessage,
    readonly onReport: (waiting: Waiting) => void,
    readonly settle: (outcome?: Promise<void>) => void,
    readonly ifTooLarge: (() => Promise<void>) | undefined,
  ) {
    this.bytes = overheadBytes(message.key, message.headers) + (message.value?.length ?? 0);
  }

  resolve(): void {
    this.failure = undefined;
    this.onReport(this);
  }

  reject(cause: unknown): void {
    this.failure = { cause };
    this.onReport(this);
  }
}

/** At least what a message takes of the limit besides its value. */
export function overheadBytes(key: OutgoingMessage['key'], headers: OutgoingMessage['headers']): number {
  let bytes = FRAMING_BYTES + Buffer.byteLength(key ?? '');
  for (const name in headers) bytes += name.length + Buffer.byteLength(headers[name]!);
  return bytes;
}

/**
 * Writes to one topic, with the messages that wait sharing a request. The broker's limit applies to all that a request
 * holds for a partition, and Confluent's producer joins whatever it is given, so one request is under way at a time.
 */
export class TopicWriter {
  readonly maxMessageBytes: number;
  /** What the topic takes, as far as is known. A larger message is still tried, alone. */
  limitBytes: number;
  readonly #topic: string;
  readonly #sender: Sender;
  #isLimitCertain = false;
  #waiting: Waiting[] = [];
  #isWriting = false;
  /** Of the request under way, the messages that the client has reported on, until they are settled. */
  readonly #reported: Waiting[] = [];
  #onReported: (() => void) | undefined;

  constructor({ producer, topic, maxMessageBytes = DEFAULT_MAX_MESSAGE_BYTES, compression }: Destination) {
    if (typeof producer?.send !== 'function') throw new InvalidOptionError('producer', 'must be a Kafka producer.');
    checkName('topic', topic);
    this.limitBytes = this.maxMessageBytes = checkInteger('maxMessageBytes', maxMessageBytes, MIN_MESSAGE_BYTES);
    if (compression !== undefined) checkInteger('compression', compression, 0, 4);
    this.#topic = topic;
    this.#sender = senderOf(producer, topic, compression);
  }

  /** Takes the topic's `max.message.bytes`, which otherwise has to be found out from refusals. */
  setLimit(bytes: number): void {
    this.limitBytes = Math.min(bytes, this.maxMessageBytes);
    this.#isLimitCertain = true;
  }

  /**
   * Resolves once the broker has the message. If the message is too large, `limitBytes` is lowered, and then it goes on
   * with `ifTooLarge` or fails.
   */
  write(message: OutgoingMessage, ifTooLarge?: () => Promise<void>): Promise<void> {
    if (!this.#isWriting) setImmediate(() => void this.#writeAll());
    this.#isWriting = true;
    return new Promise((settle) => this.#waiting.push(new Waiting(message, this.#onReport, settle, ifTooLarge)));
  }

  async #writeAll(): Promise<void> {
    while (this.#waiting.length > 0) {
      const { request, bytes } = this.#nextRequest();
      const refused = await this.#send(request, bytes);
      if (refused.length > 0) this.#waiting = refused.concat(this.#waiting);
    }
    this.#isWriting = false;
  }

  #nextRequest(): { request: Waiting[]; bytes: number } {
    const isBlind = !this.#sender.reportsOnEach && !this.#isLimitCertain;
    const maxBytes = isBlind ? Math.min(this.limitBytes, BLIND_REQUEST_BYTES) : this.limitBytes;
    let [count, bytes] = [1, this.#waiting[0]!.bytes];
    for (; count < this.#waiting.length && bytes + this.#waiting[count]!.bytes <= maxBytes; count++) {
      bytes += this.#waiting[count]!.bytes;
    }
    return { request: this.#waiting.splice(0, count), bytes };
  }

  /** Settles the messages, and resolves to those that were too large only together with others. */
  async #send(request: Waiting[], bytes: number): Promise<Waiting[]> {
    const refused: Waiting[] = [];
    this.#sender.send(request);
    for (let unsettled = request.length; unsettled > 0;) {
      if (this.#reported.length === 0) await new Promise<void>((resolve) => (this.#onReported = resolve));
      for (const waiting of this.#reported.splice(0)) {
        const { failure, settle, ifTooLarge } = waiting;
        const wasTooLarge = failure && isTooLarge(failure.cause);
        if (wasTooLarge) this.#lowerLimit(bytes);
        if (!failure) settle();
        else if (wasTooLarge && request.length > 1) refused.push(waiting);
        else if (wasTooLarge && ifTooLarge) settle(ifTooLarge());
        else settle(Promise.reject(topicError('write to', this.#topic, failure.cause)));
        unsettled--;
      }
    }
    return refused;
  }

  /** Confluent's client reports on each message in a call of its own. All that follows is quicker done for many at once. */
  readonly #onReport = (waiting: Waiting): void => {
    if (this.#reported.push(waiting) === 1) setImmediate(() => this.#onReported?.());
  };

  /** By halves, so that every process comes to the same limit, and splits a segment in the same places. */
  #lowerLimit(refusedBytes: number): void {
    while (this.limitBytes >= refusedBytes) {
      this.limitBytes = Math.floor(this.limitBytes / 2);
      this.#isLimitCertain = false;
    }
  }
}
