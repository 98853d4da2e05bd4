import { setTimeout as sleep } from 'node:timers/promises';
import { BackpressureError, RedisUnavailableError } from '../../errors.js';
import type { KafkaBatchPayload } from './client.js';
import type { KafkaClock } from './clock.js';

/** KafkaJS sends a heartbeat only when its own interval has passed, so asking often is free. */
export const TICK_MS = 100;
export const RETRY_MS = 1000;
const RESUME_TICK_MS = 25;

export interface Pause {
  topic: string;
  partition: number;
  error: BackpressureError | RedisUnavailableError;
}

/** KafkaJS's messages have no such field. */
export function isConfluentBatch({ batch }: KafkaBatchPayload): boolean {
  return 'leaderEpoch' in (batch.messages[0] ?? {});
}

/** False for a copy of KafkaJS's batch, through which the client cannot be kept from skipping the messages. */
export function canHandBack(payload: KafkaBatchPayload): boolean {
  return isConfluentBatch(payload) || !Object.hasOwn(payload.batch, 'lastOffset');
}

/** A condition that is met after a delay. */
export function after(delayMs: number): () => boolean {
  const at = performance.now() + delayMs;
  return () => performance.now() >= at;
}

/** Holds back the partitions whose messages cannot be stored yet. */
export class Pauses {
  readonly #clock: KafkaClock;
  readonly #onPause: ((pause: Pause) => void) | undefined;
  /** The partitions whose batch has gone back to the client, and whose pause has been reported. */
  readonly #handedBack = new Set<string>();

  constructor(clock: KafkaClock, onPause: ((pause: Pause) => void) | undefined) {
    this.#clock = clock;
    this.#onPause = onPause;
  }

  /** Has the client deliver the messages from `offset` again once `isReady`, and go on with its other partitions. */
  handBack(payload: KafkaBatchPayload, offset: bigint, isReady: () => boolean): void {
    // KafkaJS has no call for this. It goes on after the offset that the batch names when its handler has returned.
    if (!isConfluentBatch(payload)) payload.batch.lastOffset = () => String(offset - 1n);
    this.#resumeWhen(isReady, payload.pause());
  }

  /** For a wait of moments with Confluent's client, which sleeps for a second once all its partitions stay paused. */
  async handBackBriefly(payload: KafkaBatchPayload): Promise<void> {
    await sleep(RESUME_TICK_MS);
    const resume = payload.pause();
    resume();
  }

  /**
   * Tries `write` until Redis takes it. KafkaJS leaves a paused batch with its handler, which waits here, since no other
   * partition could be stored either. Confluent's client takes the batch back, which this answers with undefined, and
   * delivers it again once the partition is resumed.
   */
  async store<T>(payload: KafkaBatchPayload, write: () => Promise<T>): Promise<T | undefined> {
    const { topic, partition } = payload.batch;
    const name = `${partition} ${topic}`;
    const isReported = this.#handedBack.delete(name);
    let resume: (() => void) | undefined;
    try {
      for (;;) {
        try {
          return await write();
        } catch (error) {
          if (!(error instanceof BackpressureError || error instanceof RedisUnavailableError)) throw error;
          const delayMs = error instanceof BackpressureError ? error.retryAfterMs : RETRY_MS;
          if (!resume) {
            const wasStale = payload.isStale();
            resume = payload.pause();
            if (!isReported) this.#onPause?.({ topic, partition, error });
            if (!wasStale && payload.isStale()) {
              this.#handedBack.add(name);
              this.#resumeWhen(after(delayMs), resume);
              return (resume = undefined);
            }
          }
          await waitToRetry(payload, delayMs, error);
        }
      }
    } finally {
      // Both clients keep a pause across rebalances, so one left behind would never end.
      resume?.();
    }
  }

  #resumeWhen(isReady: () => boolean, resume: () => void): void {
    const timer = setInterval(() => {
      if (!isReady() && !this.#clock.isStopped) return;
      clearInterval(timer);
      try {
        resume();
      } catch {
        // The consumer has disconnected meanwhile.
      }
    }, RESUME_TICK_MS).unref();
  }
}

/** Throws `cause` when the batch is no longer this consumer's to store: on a stop, a seek or a rebalance. */
async function waitToRetry(payload: KafkaBatchPayload, delayMs: number, cause: Error): Promise<void> {
  const isOver = after(delayMs);
  do {
    if (!payload.isRunning() || payload.isStale()) throw cause;
    await payload.heartbeat();
    await sleep(TICK_MS);
  } while (!isOver());
}
