// Decides when the receivers may write: at once, after a pause that leaves time for the flusher, or not now.
import { setTimeout as sleep } from 'node:timers/promises';
import { SpansBufferError } from '../errors.js';
import type { Log } from './log.js';

/** Writers keep a fifth of the time at least, so a back end that is merely slow does not hold up ordinary traffic. */
const MAX_PAUSE_RATIO = 4;
const MIN_PAUSE_RATIO = 0.25;
/** Far below any exporter's timeout. */
const MAX_PAUSE_MS = 1000;
/** Near a limit, refusals and successes alternate. That is one spell of refusing. */
const CALM_MS = 3000;

export class Admission {
  /** While this is set, every write fails with it. */
  refusal: SpansBufferError | undefined;
  readonly #log: Log;
  /** The pause after a group of writes, as a multiple of the time that the group took. */
  #pauseRatio = 0;
  #nextGroup: { starts: Promise<unknown>; writes: Promise<unknown>[] } | undefined;
  #pauseOver: Promise<unknown> = Promise.resolve();
  #refusing: { sinceMs: number; latestMs: number } | undefined;

  constructor(log: Log) {
    this.#log = log;
  }

  readonly admit = async <T>(write: () => Promise<T>): Promise<T> => {
    try {
      if (this.refusal) throw this.refusal;
      const result = await (this.#pauseRatio > 0 ? this.#inNextGroup(write) : write());
      this.#noteAccepted();
      return result;
    } catch (error) {
      if (error instanceof SpansBufferError) this.#noteRefused(error);
      throw error;
    }
  };

  /** Takes time from the writers while they outrun the flushers, and gives it back slowly. */
  pace(isOutrun: boolean): void {
    const ratio = isOutrun ? Math.max(this.#pauseRatio * 2, 1) : this.#pauseRatio * 0.8;
    this.#pauseRatio = ratio < MIN_PAUSE_RATIO ? 0 : Math.min(ratio, MAX_PAUSE_RATIO);
  }

  /** All the writes that came during a pause run together, so they still share their trips to Redis. */
  #inNextGroup<T>(write: () => Promise<T>): Promise<T> {
    if (!this.#nextGroup) {
      const { starts, writes } = (this.#nextGroup = { starts: this.#pauseOver, writes: [] as Promise<unknown>[] });
      this.#pauseOver = starts.then(async () => {
        this.#nextGroup = undefined;
        const startedAt = performance.now();
        // A node of a Cluster that does not answer must not hold up the writes to the others.
        await Promise.race([Promise.allSettled(writes), sleep(MAX_PAUSE_MS, undefined, { ref: false })]);
        await sleep(Math.min((performance.now() - startedAt) * this.#pauseRatio, MAX_PAUSE_MS));
      });
    }
    const written = this.#nextGroup.starts.then(write);
    this.#nextGroup.writes.push(written);
    return written;
  }

  #noteRefused({ message }: Error): void {
    const now = performance.now();
    if (!this.#refusing) this.#log.say(`Refusing spans. ${message}`);
    this.#refusing = { sinceMs: this.#refusing?.sinceMs ?? now, latestMs: now };
  }

  #noteAccepted(): void {
    if (!this.#refusing || performance.now() - this.#refusing.latestMs < CALM_MS) return;
    const seconds = Math.ceil((this.#refusing.latestMs - this.#refusing.sinceMs) / 1000);
    this.#log.say(`Accepting spans again, after refusing some for ${Math.max(seconds, 1)} s.`);
    this.#refusing = undefined;
  }
}
