import type { SpansBuffer } from '../../index.js';
import type { KafkaClock } from './clock.js';
import type { OutputProbe } from './output-probe.js';

/** Each look is two calls on every shard, so they are rare while reading goes on. */
const [MIN_INTERVAL_MS, LOOKS_UNTIL_PAUSE] = [250, 30];
/** Fewer segments than this may be failing by their own fault, and must not hold up all others for long. */
const FEW_SEGMENTS = 8;

/**
 * Stops reading while segments wait and none is delivered: spans expire in Redis, and Kafka would keep them. It goes by
 * the counts in Redis, so it sees a flusher that fails, hangs or is gone, in any process.
 */
export class OutputWatch {
  readonly #buffer: SpansBuffer;
  readonly #clock: KafkaClock;
  readonly #maxFailureMs: number;
  readonly #probe: OutputProbe | undefined;
  /** On trial, each partition may store one batch between two looks, which gives the output something new to try. */
  #state: 'reading' | 'paused' | 'on trial' = 'reading';
  readonly #tried = new Set<string>();
  #settledSpans = 0;
  #outage: { since: number; mostWaiting: number } | undefined;
  #nextLookAt = 0;

  constructor(buffer: SpansBuffer, clock: KafkaClock, maxFailureMs: number, probe: OutputProbe | undefined) {
    this.#buffer = buffer;
    this.#clock = clock;
    this.#maxFailureMs = maxFailureMs;
    this.#probe = probe;
    if (maxFailureMs !== Infinity) clock.onReading(() => void this.#look());
  }

  allows(name: string): boolean {
    return this.#state === 'reading' || (this.#state === 'on trial' && !this.#tried.has(name));
  }

  noteStored(name: string): void {
    if (this.#state === 'on trial') this.#tried.add(name);
  }

  async #look(): Promise<void> {
    if (performance.now() < this.#nextLookAt) return;
    this.#nextLookAt = Infinity;
    // While Redis does not answer, nothing is stored anyway.
    this.#state = await this.#judge().catch(() => this.#state);
    this.#tried.clear();
    const intervalMs = this.#state === 'reading' ? this.#maxFailureMs / LOOKS_UNTIL_PAUSE : 0;
    this.#nextLookAt = performance.now() + Math.max(intervalMs, MIN_INTERVAL_MS);
    this.#clock.warnings.set(
      'output',
      this.#state !== 'reading' &&
        `No segment has been delivered for ${this.#maxFailureMs} ms, so reading from Kafka is paused until one is.`,
    );
  }

  async #judge(): Promise<'reading' | 'paused' | 'on trial'> {
    const { spans, segments } = await this.#buffer.stats({ now: this.#clock.now() });
    const [settled, waiting] = [spans.delivered + spans.deadLettered, segments.due + segments.claimed];
    if (settled > this.#settledSpans || (waiting === 0 && this.#state === 'reading')) this.#outage = undefined;
    this.#settledSpans = settled;
    if (waiting > 0) this.#outage ??= { since: performance.now(), mostWaiting: 0 };
    if (!this.#outage) return 'reading';

    const mostWaiting = (this.#outage.mostWaiting = Math.max(this.#outage.mostWaiting, waiting));
    const failedMs = performance.now() - this.#outage.since;
    if (failedMs < this.#maxFailureMs) return 'reading';
    if (mostWaiting < FEW_SEGMENTS && failedMs >= 2 * this.#maxFailureMs) return 'on trial';
    if (waiting > 0) return 'paused';

    // All that waited has expired, so no retry can show that the output is back.
    const isBack = await this.#probe?.();
    if (isBack) this.#outage = undefined;
    return isBack ? 'reading' : isBack === undefined ? 'on trial' : 'paused';
  }
}
