import type { Delivery } from './delivery.js';
import type { FlushSettings } from './flush-options.js';
import type { Leases } from './leases.js';

/** No callback starts once others have kept the event loop this long, until it has turned. */
const MAX_BLOCKED_MS = 10;
/** The averages follow about this many of the latest callbacks. */
const SAMPLES = 16;

/** How long callbacks have taken of late. */
export interface CallbackTimes {
  /** From a callback's start to its end. */
  latencyMs?: number;
  /** How much of that passed before it returned, while nothing else could run. */
  blockedMs?: number;
}

/** Runs a few callbacks at a time, keeps the next segments waiting for them, and says how many more to claim. */
export class Slots {
  readonly running = new Set<Delivery>();
  /** Oldest first. */
  readonly waiting: Delivery[] = [];
  readonly times: CallbackTimes;
  /** How often `checkTimeLimits` must be called. */
  readonly tickMs: number;
  /** A segment that has waited this long for a slot is handed back. */
  maxWaitMs: number;
  /** Aborted by `stop`. */
  readonly stopping = new AbortController();
  heldBytes = 0;
  isStopped = false;
  /** More segments are on their way from Redis. */
  isFilling = false;
  /** Nothing is claimed while suspects wait or run. */
  hasSuspects = false;
  /** Waiting segments do not start, so that a suspect can run alone. */
  isPaused = false;

  readonly #settings: FlushSettings;
  readonly #leases: Leases;
  readonly #deliver: (delivery: Delivery) => void;
  readonly #setAside: Delivery[] = [];
  readonly #watchers = new Set<{ isMet(): boolean; wake(): void }>();
  readonly #samples = { latencyMs: 0, blockedMs: 0 };
  #startsUntil: number | undefined;
  #waitingBytes = 0;
  #handingBack = 0;
  /** The callbacks that had run for longer than a segment may wait, at the last tick. */
  #stuck = 0;

  /** `deliver` leads to a later call of `end`. */
  constructor(settings: FlushSettings, leases: Leases, times: CallbackTimes, deliver: (delivery: Delivery) => void) {
    this.#settings = settings;
    this.#leases = leases;
    this.#deliver = deliver;
    this.times = { ...times };
    this.tickMs = Math.min(leases.leaseMs / 16, settings.callbackTimeoutMs / 8, 100);
    this.maxWaitMs = Math.min(leases.leaseMs / 3, 2000);
  }

  get free(): number {
    return this.#settings.concurrency - this.running.size;
  }

  /** Whether every segment that was claimed has started, or is back in Redis. */
  get hasStartedAll(): boolean {
    return this.waiting.length === 0 && this.#handingBack === 0 && !this.hasSuspects;
  }

  /** How many segments to claim now: one for each free slot, and some to wait. None until half of those have started. */
  room(): number {
    const { concurrency, limit, maxBytes } = this.#settings;
    if (this.hasSuspects || this.heldBytes >= maxBytes || this.#waitingBytes > maxBytes / 2) return 0;
    // The work of this long waits, which covers the trips to Redis for more.
    const coverMs = Math.min(this.#leases.leaseMs / 8, 250);
    const { latencyMs, blockedMs = 0 } = this.times;
    const canStart = Math.min(Math.max(Math.floor(coverMs / blockedMs), 1), limit);
    const moving = concurrency - Math.min(this.#stuck, this.running.size);
    const willEnd = latencyMs === undefined || moving === 0 ? 0 : Math.floor((moving * coverMs) / latencyMs);
    const toWait = Math.min(willEnd, canStart);
    return this.waiting.length > toWait / 2 ? 0 : Math.min(this.free + toWait, canStart) - this.waiting.length;
  }

  async fill(claim: (room: number) => Promise<void>): Promise<void> {
    this.isFilling = true;
    // Callbacks that need no I/O end first, and leave room for a larger claim.
    await new Promise((resolve) => process.nextTick(resolve));
    await claim(this.room());
    this.isFilling = false;
    this.advance();
  }

  /** Lines a segment up. It starts in a later `advance`, when a slot is free. */
  add(delivery: Delivery): void {
    delivery.since = performance.now();
    this.waiting.push(delivery);
    this.#waitingBytes += delivery.record.bytes;
    this.heldBytes += delivery.record.bytes;
  }

  start(delivery: Delivery, now = performance.now()): void {
    if (delivery.state === 'lost') return void delivery.claim.pass.result.failed++;
    delivery.since = now;
    this.running.add(delivery);
    this.heldBytes += delivery.record.bytes;
    this.#deliver(delivery);
  }

  /** Frees its slot. */
  end(delivery: Delivery): void {
    this.running.delete(delivery);
    this.heldBytes -= delivery.record.bytes;
    const endedAt = performance.now();
    this.#sample('latencyMs', endedAt - delivery.since);
    this.advance(endedAt);
  }

  /** Returns segments to Redis untried. Their pass claims them again, unless another flusher is first. */
  handBack(deliveries: Delivery[]): void {
    for (const { state, claim } of deliveries) if (state === 'lost') claim.pass.result.failed++;
    const held = deliveries.filter(({ state }) => state === 'held');
    if (held.length === 0) return;
    this.#handingBack++;
    void this.#leases.handBack(held).then(() => {
      this.#handingBack--;
      if (!this.#leases.error) for (const { claim, record } of held) claim.pass.refund(record, claim.shard);
      this.advance();
    });
  }

  /** Holds a segment that must not run, so that the claims that follow get past it. */
  setAside(delivery: Delivery): void {
    delivery.since = performance.now();
    delivery.claim.pass.refund(delivery.record);
    this.#setAside.push(delivery);
  }

  releaseSetAside(): void {
    if (this.#setAside.length > 0) void this.#leases.handBack(this.#setAside.splice(0));
  }

  /** Starts no more callbacks, and hands back the segments that wait for one. */
  stop(): void {
    this.isStopped = true;
    this.stopping.abort();
    this.advance();
  }

  abort(reason: unknown): void {
    this.stop();
    for (const delivery of this.running) delivery.abort(reason);
  }

  /** Resolves when every callback is over. */
  finished(): Promise<void> {
    this.releaseSetAside();
    return this.#watch(() => this.running.size === 0 && this.hasStartedAll);
  }

  /** Resolves when the condition is met or the flush is stopped. It is read after every `advance`. */
  until(isMet: () => boolean): Promise<void> {
    return this.#watch(() => this.isStopped || isMet());
  }

  /** Fails the callbacks that have run for too long, and hands back the segments that have waited for too long. */
  checkTimeLimits(): void {
    const now = performance.now();
    const { callbackTimeoutMs } = this.#settings;
    this.#stuck = 0;
    for (const delivery of this.running) {
      if (now - delivery.since >= callbackTimeoutMs) delivery.timeOut(callbackTimeoutMs);
      else if (now - delivery.since >= this.maxWaitMs) this.#stuck++;
    }
    if (this.free === 0 && now - (this.#setAside[0]?.since ?? now) >= this.maxWaitMs) this.releaseSetAside();
    this.advance();
  }

  /** Starts the callbacks that can start, and wakes whoever waits in `until`. Call it after any change. */
  advance(now = performance.now()): void {
    if (this.waiting.length > 0) this.#startWaiting(now);
    for (const watcher of this.#watchers) if (watcher.isMet() && this.#watchers.delete(watcher)) watcher.wake();
  }

  #startWaiting(now: number): void {
    // After a stall, the leases of these may have run out.
    this.#handBackAddedBefore(now - this.maxWaitMs);
    while (this.waiting.length > 0 && this.free > 0 && !this.isPaused && !this.isStopped && this.#mayStart(now)) {
      const startedAt = now;
      this.start(this.#takeOldest(), now);
      now = performance.now();
      this.#sample('blockedMs', now - startedAt);
    }
    if (this.isStopped) this.#handBackAddedBefore(Infinity);
  }

  #handBackAddedBefore(time: number): void {
    const overdue: Delivery[] = [];
    while (this.waiting.length > 0 && this.waiting[0]!.since < time) overdue.push(this.#takeOldest());
    if (overdue.length > 0) this.handBack(overdue);
  }

  #takeOldest(): Delivery {
    const delivery = this.waiting.shift()!;
    this.#waitingBytes -= delivery.record.bytes;
    this.heldBytes -= delivery.record.bytes;
    return delivery;
  }

  #mayStart(now: number): boolean {
    if (this.#startsUntil !== undefined) return now < this.#startsUntil;
    this.#startsUntil = now + MAX_BLOCKED_MS;
    setImmediate(() => {
      this.#startsUntil = undefined;
      this.advance();
    });
    return true;
  }

  /** The first sample replaces the average of an earlier flush. */
  #sample(name: keyof CallbackTimes, ms: number): void {
    const mean = this.times[name] ?? 0;
    this.times[name] = mean + (ms - mean) / Math.min(++this.#samples[name], SAMPLES);
  }

  async #watch(isMet: () => boolean): Promise<void> {
    while (!isMet()) await new Promise<void>((wake) => this.#watchers.add({ isMet, wake }));
  }
}
