import type { SpansBuffer } from '../../index.js';
import { readMemory } from '../../store/client/memory.js';
import type { KafkaMessage } from './client.js';
import type { KafkaClock } from './clock.js';
import { timestampsOf } from './messages.js';

/** Messages that are stored together share the deadline of the last, so a batch must leave room for those after it. */
const SHARE_OF_FREE_ROOM = 1 / 16;
/** The share of Redis's room that is kept for the slowest partitions. */
const RESERVE = 0.4;
/** This much is stored without a look at Redis's memory. */
const SMALL_BATCH_BYTES = 32_768;
const START_MS = 1000;
const MAX_READING_AGE_MS = 1000;

/**
 * Keeps each partition's timestamps near those of the slowest. What is read ahead of that one cannot be flushed, so
 * without a bound it would fill Redis, and leave no room for the very messages that the clock waits for.
 */
export class Pacing {
  readonly #buffer: SpansBuffer;
  readonly #clock: KafkaClock;
  /** The lead while Redis is short of room. Segments stay for a whole timeout anyway. */
  readonly #shortLeadMs: number;
  /** The lead while it is empty. A group that reads faster than its topic grows makes that up well within `maxHoldMs`. */
  readonly #longLeadMs: number;
  #leadMs: number;
  #mostFreeBytes = 1;
  /** The last look at Redis's memory, and how much more may be stored on the strength of it. */
  #reading = { freeBytes: 0, allowedBytes: 0, at: -Infinity };
  #firstWaitAt: number | undefined;
  /** Since when partitions have waited for a group that stands at this time. */
  #waiting: { readUntil: number; since: number } | undefined;

  constructor(buffer: SpansBuffer, clock: KafkaClock) {
    this.#buffer = buffer;
    this.#clock = clock;
    this.#shortLeadMs = buffer.options.rootTimeoutMs / 2;
    this.#leadMs = this.#longLeadMs = Math.max(clock.maxHoldMs / 2, this.#shortLeadMs);
  }

  /** How many of a partition's next messages may be stored now. If none, `earliest` is the time that they wait for. */
  async admit(name: string, messages: readonly KafkaMessage[]): Promise<{ count: number; earliest: number }> {
    const wall = Date.now();
    // A message whose timestamp is not believed goes with its neighbours: NaN fails every comparison.
    const times = timestampsOf(messages).map((time) => (this.#clock.time.isCredible(time, wall) ? time : NaN));
    const earliest = Math.min(...times.filter((time) => time > 0));
    const others = this.#clock.time.readUntilWithout(name);
    const isAhead = times.some((time) => time > others + this.#shortLeadMs);
    if (!isAhead && countWithin(SMALL_BATCH_BYTES, messages) === times.length) return { count: times.length, earliest };

    const freeBytes = await this.#freeBytesFor(messages);
    this.#leadMs = this.#leadWith(freeBytes);
    const horizon = others + this.#leadMs;
    const most = countWithin(Math.max(freeBytes * SHARE_OF_FREE_ROOM, SMALL_BATCH_BYTES), messages);
    if (earliest === Infinity) return { count: most, earliest };
    if (earliest > horizon) return { count: this.#hasWaitedEnough() ? most : 0, earliest };
    const last = times.findLastIndex((time) => time <= horizon);
    const firstAhead = times.findIndex((time, index) => index > last && time > horizon);
    return { count: firstAhead < 0 ? most : Math.min(firstAhead, most), earliest };
  }

  /** Whether the group may be about to hear of its last partition, which is all that the others wait for. */
  isStarting(): boolean {
    this.#clock.hurry();
    this.#firstWaitAt ??= performance.now();
    return this.#clock.time.readUntil === 0 && performance.now() - this.#firstWaitAt < START_MS;
  }

  /** A waiting partition resumes with half of the lead to spare, since each pause makes the client fetch again. */
  mayResume(name: string, earliest: number): boolean {
    this.#clock.hurry();
    return earliest <= this.#clock.time.readUntilWithout(name) + this.#leadMs / 2 || this.#hasWaitedEnough();
  }

  /** A partition that nobody reads must not stop the others for good. */
  #hasWaitedEnough(): boolean {
    const { readUntil } = this.#clock.time;
    if (this.#waiting?.readUntil !== readUntil) this.#waiting = { readUntil, since: performance.now() };
    return performance.now() - this.#waiting.since >= this.#clock.maxHoldMs;
  }

  /** The lead shrinks as Redis fills. It is measured against Redis at its emptiest, so that other data does not count. */
  #leadWith(freeBytes: number): number {
    if (freeBytes === Infinity) return this.#longLeadMs;
    this.#mostFreeBytes = Math.max(this.#mostFreeBytes, freeBytes);
    const spare = (freeBytes / this.#mostFreeBytes - RESERVE) / (1 - RESERVE);
    return Math.max(this.#longLeadMs * spare, this.#shortLeadMs);
  }

  /** A look makes its batch wait behind all other calls to Redis, so several share one while there is much room. */
  async #freeBytesFor(messages: readonly KafkaMessage[]): Promise<number> {
    const bytes = messages.reduce((sum, { value }) => sum + (value?.length ?? 0), 0);
    if (bytes > this.#reading.allowedBytes || performance.now() - this.#reading.at > MAX_READING_AGE_MS) {
      const freeBytes = await this.#readFreeBytes();
      this.#reading = { freeBytes, allowedBytes: freeBytes * SHARE_OF_FREE_ROOM, at: performance.now() };
    }
    this.#reading.allowedBytes -= bytes;
    return this.#reading.freeBytes;
  }

  /** On the fullest node, until spans are refused. */
  async #readFreeBytes(): Promise<number> {
    const { store, options } = this.#buffer;
    let freeBytes = Infinity;
    // A failure will show in the write itself.
    for (const { usedBytes = 0, maxBytes } of await readMemory(store.connection).catch(() => [])) {
      if (maxBytes) freeBytes = Math.min(freeBytes, maxBytes * options.maxMemoryRatio - usedBytes);
    }
    return freeBytes;
  }
}

/** How many of the first messages fit in `bytes`. At least one does. */
function countWithin(bytes: number, messages: readonly KafkaMessage[]): number {
  const firstOver = messages.findIndex(({ value }) => (bytes -= value?.length ?? 0) < 0);
  return firstOver < 0 ? messages.length : Math.max(firstOver, 1);
}
