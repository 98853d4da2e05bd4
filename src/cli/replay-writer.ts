import { setTimeout as sleep } from 'node:timers/promises';
import { BackpressureError, type Segment, type Span, type SpansBuffer } from '../index.js';
import { unlessAborted } from '../abort.js';
import { warn } from './views/text.js';

export interface ReplayWriterOptions {
  /** The pace at which spans count as arriving. Undefined leaves deadlines to Redis's clock. */
  spansPerSecond: number | undefined;
  print: (segment: Segment) => Promise<void>;
  /** Hears of a span that the buffer rejects, with the origin that it was added under. */
  onRejected: (origin: string, message: string) => void;
  signal: AbortSignal;
}

interface Queued {
  span: Span;
  origin: string;
}

const BATCH_SPANS = 1000;
const BATCH_BYTES = 4 * 1024 * 1024;
/** A batch shares one reading of the clock, so it stands for no more than this much time. */
const BATCH_MS = 10;
const CLAIM_BYTES = 8 * 1024 * 1024;
const MAX_IDLE_RETRIES = 5;

/**
 * Passes a stream of spans through a buffer and prints the segments.
 *
 * Its clock counts spans, not time, so the segments depend on the input alone. Timestamps would not do: in a shuffled
 * file they jump back and forth. Waiting for the end would not either: Redis would have to hold the whole file.
 */
export class ReplayWriter {
  readonly #buffer: SpansBuffer;
  readonly #options: ReplayWriterOptions;
  readonly #batchSpans: number;
  #batch: Queued[] = [];
  #batchBytes = 0;
  #added = 0;
  #storing: Promise<void> = Promise.resolve();
  #hasWarned = false;

  constructor(buffer: SpansBuffer, options: ReplayWriterOptions) {
    this.#buffer = buffer;
    this.#options = options;
    this.#batchSpans = Math.min(Math.ceil(((options.spansPerSecond ?? Infinity) * BATCH_MS) / 1000), BATCH_SPANS);
  }

  /** Queues a span. True means that the batch is full and has to be sent. */
  add(span: Span, origin: string): boolean {
    this.#added++;
    this.#batchBytes += span.payload.length;
    return this.#batch.push({ span, origin }) >= this.#batchSpans || this.#batchBytes >= BATCH_BYTES;
  }

  /** Starts storing the batch and printing what is then due. Waits only for the batch before, so reading overlaps. */
  async send(): Promise<void> {
    const { spansPerSecond } = this.#options;
    const now = spansPerSecond && Math.floor((this.#added * 1000) / spansPerSecond);
    const [batch, previous] = [this.#batch, this.#storing];
    this.#batch = [];
    this.#batchBytes = 0;
    this.#storing = previous.then(async () => {
      await this.#store(batch, now);
      while ((await this.#deliver({ now })).length > 0);
    });
    // The next call throws the failure.
    this.#storing.catch(() => {});
    await previous;
  }

  /** Stores what is queued, and prints every segment that is left. */
  async finish(): Promise<void> {
    await this.send();
    await this.#storing;
    while ((await this.#deliver({ force: true })).length > 0);
  }

  /** Resolves once no call to the buffer is in progress, whatever its outcome. */
  async settled(): Promise<void> {
    await this.#storing.catch(() => {});
  }

  async #store(batch: Queued[], now: number | undefined): Promise<void> {
    const { signal, onRejected } = this.#options;
    let idleRetries = 0;
    while (batch.length > 0) {
      signal.throwIfAborted();
      try {
        const spans = batch.map(({ span }) => span);
        const { rejected } = await this.#buffer.processSpans(spans, { now });
        return rejected.forEach(({ index, message }) => onRejected(batch[index]!.origin, message));
      } catch (error) {
        if (!(error instanceof BackpressureError)) throw error;
        const printed = await this.#makeRoom();
        // Part of a refused batch may have been stored, and so printed by now.
        batch = batch.filter(({ span }) => !printed.has(keyOf(span, span.spanId)));
        if (printed.size > 0) continue;
        if (++idleRetries > MAX_IDLE_RETRIES) throw error;
        await sleep(error.retryAfterMs, undefined, { signal });
      }
    }
  }

  /** Prints the segments that are closest to their deadline. Returns the keys of their spans. */
  async #makeRoom(): Promise<Set<string>> {
    const segments = await this.#deliver({ force: true });
    if (segments.length > 0 && !this.#hasWarned) {
      warn('Redis has no room for more spans, so segments are printed early. Some may come in parts.');
      this.#hasWarned = true;
    }
    return new Set(
      segments.flatMap((segment) => segment.spans.map((span) => keyOf({ ...segment, ...span }, span.spanId))),
    );
  }

  async #deliver(when: { now?: number | undefined; force?: boolean }): Promise<Segment[]> {
    const { print, signal } = this.#options;
    signal.throwIfAborted();
    const onError = (error: Error): void => warn(error.message);
    const segments = await this.#buffer.claimSegments({ ...when, maxBytes: CLAIM_BYTES, onError });
    if (segments.length === 0) return segments;
    await unlessAborted(Promise.all(segments.sort(byEnd).map(print)), signal);
    await this.#buffer.ackSegments(segments);
    return segments;
  }
}

function keyOf({ projectId, traceId }: Pick<Span, 'projectId' | 'traceId'>, spanId: string): string {
  return JSON.stringify([String(projectId), traceId, spanId]);
}

function byEnd(a: Segment, b: Segment): number {
  const endOf = ({ spans }: Segment): number => spans.at(-1)?.endTimestampPrecise ?? 0;
  return endOf(a) - endOf(b) || (keyOf(a, a.segmentId) < keyOf(b, b.segmentId) ? -1 : 1);
}
