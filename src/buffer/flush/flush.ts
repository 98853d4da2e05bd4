// The way of a segment out of Redis: claim, read, call, acknowledge. The other files of this folder are its helpers.
import { UndeliverableError } from '../../errors.js';
import type { Shard } from '../../store/prefix/keys.js';
import type { FlushResult, SegmentCallback } from '../../types.js';
import { checkTime } from '../checks.js';
import type { Claimer } from './claimer.js';
import type { Delivery, Outcome } from './delivery.js';
import { backOffMs, type FlushSettings } from './flush-options.js';
import { Leases } from './leases.js';
import type { Pass, Turn } from './pass.js';
import { untilDone, untilStopped } from './schedule.js';
import { Slots } from './slots.js';
import { Suspects } from './suspects.js';

/** Takes due segments to one callback, in a single pass or until it is stopped. */
export class Flush {
  readonly #claimer: Claimer;
  readonly #onSegment: SegmentCallback;
  readonly #settings: FlushSettings;
  readonly #leases: Leases;
  readonly #slots: Slots;
  readonly #suspects: Suspects;
  /** A single pass rejects when Redis fails. A loop has no caller to tell, so it reports the failure. */
  #isLoop = false;

  constructor(claimer: Claimer, onSegment: SegmentCallback, settings: FlushSettings) {
    this.#claimer = claimer;
    this.#onSegment = claimer.events.traceCallback(onSegment);
    this.#settings = settings;
    this.#leases = new Leases(claimer.store, this.#report, this.#onRedisError);
    this.#slots = new Slots(settings, this.#leases, claimer.times, (delivery) => this.#deliver(delivery));
    this.#suspects = new Suspects(this.#slots, this.#leases);
  }

  /** Rejects if Redis failed at any step, but only after the callbacks that had started are over. */
  async once(now: number | undefined): Promise<FlushResult> {
    const pass = await this.#beginPass(now, []);
    await this.#run(untilDone(pass, this.#slots));
    const error = pass.error ?? this.#leases.error;
    if (error) throw error;
    return pass.result;
  }

  /** Never rejects. */
  loop(clock: (() => number | undefined) | undefined, intervalMs: number): Promise<void> {
    this.#isLoop = true;
    const begin = async (without: Shard[]): Promise<Pass> => this.#beginPass(checkTime('now()', clock?.()), without);
    return this.#run(untilStopped(begin, this.#slots, intervalMs, this.#report));
  }

  stop(): void {
    this.#slots.stop();
  }

  /** The loop. `passes` yields whenever there is room for a segment, so a slow callback holds up no other. */
  async #run(passes: AsyncIterable<Pass>): Promise<void> {
    const [slots, leases, { signal }] = [this.#slots, this.#leases, this.#settings];
    const abort = (): void => slots.abort(signal?.reason);
    if (signal?.aborted) abort();
    signal?.addEventListener('abort', abort);
    const ticker = setInterval(() => {
      slots.checkTimeLimits();
      leases.renew();
    }, slots.tickMs);

    for await (const pass of passes) await slots.fill((room) => pass.giveTurns(room, (turn) => this.#serve(turn)));

    await slots.finished();
    await leases.written();
    clearInterval(ticker);
    signal?.removeEventListener('abort', abort);
    this.#claimer.times = slots.times;
  }

  /** One shard's turn: claims its share of due segments, reads their spans, and lines them up for `#deliver`. */
  async #serve(turn: Turn): Promise<void> {
    const claim = await turn.claim();
    for (const delivery of await this.#claimer.read(claim, this.#settings.keepsPieces)) {
      this.#leases.hold(delivery);
      if (claim.pass.hasFailed(delivery)) this.#slots.setAside(delivery);
      else if (delivery.record.isSuspect) this.#suspects.add(delivery);
      else this.#slots.add(delivery);
    }
    this.#slots.advance();
  }

  /** One segment, in a free slot. */
  #deliver(delivery: Delivery): void {
    const { maxAttempts, onDeadLetter } = this.#settings;
    const { segment } = delivery;
    if (delivery.countedAttempt > maxAttempts) {
      return this.#deadLetter(delivery, delivery.error('CALLBACK_FAILED', `all ${maxAttempts} attempts have failed.`));
    }
    // The callback is free to change its segment, and onDeadLetter must get it as it was.
    if (onDeadLetter) delivery.segment = { ...segment, spans: [...segment.spans] };
    this.#claimer.measure(delivery);
    delivery.run(
      'the callback',
      (context) => this.#onSegment(segment, context),
      (failure) => (failure ? this.#fail(delivery, failure) : this.#end(delivery, 'delivered')),
    );
  }

  /** If no retry can help, the segment becomes a dead letter. */
  #fail(delivery: Delivery, error: Error): void {
    this.#report(error);
    const isHopeless =
      error.cause instanceof UndeliverableError || delivery.countedAttempt >= this.#settings.maxAttempts;
    if (isHopeless && !delivery.isAborted) this.#deadLetter(delivery, error);
    else this.#end(delivery, 'failed');
  }

  #deadLetter(delivery: Delivery, error: Error): void {
    const { onDeadLetter } = this.#settings;
    delivery.since = performance.now();
    delivery.run(
      'onDeadLetter',
      (context) => onDeadLetter?.(delivery.segment, { signal: context.signal, error }),
      (failure) => {
        if (failure) this.#report(failure);
        this.#end(delivery, failure ? 'failed' : 'deadLettered');
      },
    );
  }

  /** Redis deletes a segment when it is acknowledged, and offers it again when it is released. */
  #end(delivery: Delivery, outcome: Outcome): void {
    const { retryDelayMs, maxRetryDelayMs, onOutcome } = this.#settings;
    if (outcome !== 'failed') this.#leases.acknowledge(delivery, outcome);
    else this.#leases.release(delivery, backOffMs(delivery.countedAttempt, retryDelayMs, maxRetryDelayMs));
    delivery.claim.pass.count(delivery, outcome === 'delivered');
    onOutcome?.(delivery.segment, outcome === 'delivered');
    delivery.forgetSpans();
    this.#slots.end(delivery);
  }

  #beginPass(now: number | undefined, without: Shard[]): Promise<Pass> {
    const [slots, report, onRedisError] = [this.#slots, this.#report, this.#onRedisError];
    const maxBytes = this.#settings.maxBytes - slots.heldBytes;
    return this.#claimer.beginPass({ ...this.#settings, now, maxBytes, slots, report, onRedisError }, without);
  }

  readonly #report = (error: Error): void => this.#claimer.events.report(error, this.#settings.onError);
  readonly #onRedisError = (error: Error): void => void (this.#isLoop && this.#report(error));
}
