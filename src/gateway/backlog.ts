// What a series of readings of the buffer's counts says about the flushers. The counts are those of all processes.
import type { Settings } from '../buffer/options.js';
import type { Stats } from '../types.js';

export interface Backlog {
  /** The segments that are due, with a flusher, or waiting for a retry. */
  segments: number;
  /** How long the oldest of them has waited, or how long none was delivered. */
  waitedMs: number;
  /** How long a segment that falls due now can expect to wait. */
  expectedWaitMs: number;
  /** The flushers are late, and delivering, and since the last reading they did less than came in. */
  isOutrun: boolean;
}

interface Reading {
  atMs: number;
  buffered: number;
  /** The spans that destinations took. Those that sampling drops leave whatever the back end does. */
  taken: number;
}

/** Flushers that keep up are never this far behind. */
const LATE_MS = 1000;
/** So few can each be failing for a reason of its own, which says nothing about the next span. */
const FEW_SEGMENTS = 10;
const MAX_WINDOW_MS = 30_000;

/** How long a segment can wait after it falls due, before it expires. */
export function timeToSpareMs({ ttlMs, timeoutMs, rootTimeoutMs, maxSegmentAgeMs }: Settings): number {
  const spare = [timeoutMs, rootTimeoutMs].map((quietMs) => ttlMs - Math.min(quietMs, maxSegmentAgeMs));
  // Segments that expire before they are due are beyond help, and the buffer has warned of them.
  return Math.min(...spare.filter((ms) => ms > 0));
}

export class BacklogMeter {
  readonly #windowMs: number;
  /** The latest readings, back to the window's start or to when the flushers last kept up. */
  #readings: Reading[] = [];
  #movedAtMs = 0;

  constructor(spareMs: number) {
    this.#windowMs = Math.min(spareMs / 8, MAX_WINDOW_MS);
  }

  read({ spans, segments, oldestOverdueMs, sampling }: Stats, atMs: number): Backlog {
    const reading = { atMs, buffered: spans.buffered, taken: spans.delivered - (sampling?.dropped.spans ?? 0) };
    const waiting = segments.due + segments.claimed;
    const previous = this.#readings.at(-1);
    const hasMoved = reading.taken !== previous?.taken;
    if (hasMoved || waiting <= FEW_SEGMENTS) this.#movedAtMs = atMs;

    const isLate = oldestOverdueMs > LATE_MS;
    if (!isLate) this.#readings = [];
    this.#readings.push(reading);
    while (atMs - (this.#readings[1]?.atMs ?? atMs) >= this.#windowMs) this.#readings.shift();

    const waitedMs = Math.max(oldestOverdueMs, atMs - this.#movedAtMs);
    const waitingSpans = (spans.buffered * waiting) / Math.max(segments.open + segments.claimed, 1);
    return {
      segments: waiting,
      waitedMs,
      expectedWaitMs: waiting <= FEW_SEGMENTS ? 0 : Math.max(waitedMs, waitingSpans / this.#steadySpansPerMs()),
      isOutrun: isLate && hasMoved && reading.buffered > (previous?.buffered ?? Infinity),
    };
  }

  /** Infinity unless spans were taken near both ends of a whole window. An outage's start or end is no guide. */
  #steadySpansPerMs(): number {
    const readings = this.#readings;
    const [first, last] = [readings[0]!, readings.at(-1)!];
    if (last.atMs - first.atMs < this.#windowMs) return Infinity;
    const quarter = Math.ceil((readings.length - 1) / 4);
    const isSteady = readings[quarter]!.taken > first.taken && last.taken > readings.at(-1 - quarter)!.taken;
    return isSteady && last.taken > first.taken ? (last.taken - first.taken) / (last.atMs - first.atMs) : Infinity;
  }
}
