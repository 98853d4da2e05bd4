import type { OtlpSinkOptions } from '../adapters/otlp-sink/options.js';
import { messageOf, quote, UndeliverableError } from '../errors.js';
import type { Destination } from '../gateway/destination.js';
import type { Segment } from '../types.js';
import { destinationOf } from './destination.js';
import { countOf, warn } from './views/text.js';

/** Somebody waits for this command, and can run it again. */
const RETRY_FOR_MS = 10_000;
const MAX_HELD_BYTES = 128 * 1024 * 1024;
/** A replay that is stopped ends its process. The sink asks for a signal only if a segment takes long. */
const NEVER_ABORTED = {
  get signal(): AbortSignal {
    return new AbortController().signal;
  },
};

/**
 * Sends a replay's segments to a back end. Reading goes on while they are under way, so a slow back end is no limit.
 * A segment is tried until the replay has to wait for it, and the back end has accepted nothing during a whole try.
 */
export class Forwarder {
  readonly #destination: Destination;
  readonly #isLive: boolean;
  readonly #underWay = new Set<Promise<void>>();
  readonly #failed = { segments: 0, spans: 0 };
  #heldBytes = 0;
  #isFinishing = false;
  #hasGivenUp = false;
  #room: { opened: Promise<void>; open(): void } | undefined;

  /** Live input cannot be read again, so it waits out a back end that fails. */
  constructor(options: OtlpSinkOptions, isLive: boolean) {
    this.#destination = destinationOf({ ...options, retryForMs: RETRY_FOR_MS }, undefined);
    this.#isLive = isLive;
  }

  /** The segments that the back end refused or never took. Their spans come with those that it rejected of others. */
  get failed(): { segments: number; spans: number } {
    return { ...this.#failed, spans: this.#failed.spans + this.#destination.counts.rejectedSpans };
  }

  /** Resolves once there is room for another segment, and rejects if the back end has been given up on. */
  readonly print = async (segment: Segment): Promise<void> => {
    const bytes = segment.spans.reduce((total, { payload }) => total + payload.length, 0);
    const sending = this.#send(segment).then(() => {
      this.#underWay.delete(sending);
      this.#heldBytes -= bytes;
      if (this.#isFull && !this.#hasGivenUp) return;
      this.#room?.open();
      this.#room = undefined;
    });
    this.#underWay.add(sending);
    this.#heldBytes += bytes;
    if (this.#isFull) await (this.#room ??= closedRoom()).opened;
    if (!this.#hasGivenUp) return;
    const taken = countOf(this.#destination.counts.segments, 'segment');
    throw new Error(`The back end took ${taken}. The rest of the input was not sent.`);
  };

  /** Resolves when every segment is accepted or has failed. */
  async finish(): Promise<void> {
    this.#isFinishing = true;
    await Promise.all(this.#underWay);
  }

  get #isFull(): boolean {
    return this.#underWay.size >= this.#destination.flushOptions.concurrency! || this.#heldBytes >= MAX_HELD_BYTES;
  }

  async #send(segment: Segment): Promise<void> {
    const { callback, counts, flushOptions } = this.#destination;
    for (let isOver = false; !isOver;) {
      const acceptedBefore = counts.segments;
      try {
        return void (await callback(segment, NEVER_ABORTED));
      } catch (error) {
        if (error instanceof UndeliverableError) {
          warn(`Segment ${quote(segment.segmentId)} of trace ${quote(segment.traceId)}: ${messageOf(error)}`);
          break;
        }
        flushOptions.onError?.(error as Error);
        const isStuck = counts.segments === acceptedBefore;
        this.#hasGivenUp ||= isStuck && !this.#isLive && this.#isFull;
        isOver = this.#hasGivenUp || (isStuck && this.#isFinishing);
      }
    }
    this.#failed.segments++;
    this.#failed.spans += segment.spans.length;
  }
}

function closedRoom(): { opened: Promise<void>; open(): void } {
  let open!: () => void;
  return { opened: new Promise((resolve) => (open = resolve)), open };
}
