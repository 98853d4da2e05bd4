import { payloadSizeOf } from '../../bytes/pieced-span.js';
import type { Segment } from '../../types.js';

/** One callback's wait for all the spans of its segment. */
export class WaitingSegment {
  readonly promise: Promise<void>;
  isAbandoned = false;
  /** Whether a request with some of its spans has been refused. */
  wasRefused = false;
  /** Why a request with some of its spans last failed. */
  lastFailure: Error | undefined;
  #refusal: Error | undefined;
  #resolve!: () => void;
  #reject!: (reason: unknown) => void;

  constructor(public spansLeft: number) {
    this.promise = new Promise((resolve, reject) => {
      this.#resolve = resolve;
      this.#reject = reject;
    });
  }

  /** These spans are accepted, or refused for good. A refusal waits for the others, which are still sent. */
  finish(spans: number, refusal?: Error): void {
    this.#refusal ??= refusal;
    this.lastFailure = undefined;
    if ((this.spansLeft -= spans) > 0) return;
    if (this.#refusal) this.#reject(this.#refusal);
    else this.#resolve();
  }

  /** Hands the segment back to the flusher. What is not yet sent of it stays unsent. */
  abandon(reason: unknown): void {
    this.isAbandoned = true;
    this.#reject(reason);
  }
}

/** A segment, or as much of one as fits into a request. */
export interface Part {
  waiting: WaitingSegment;
  segment: Segment;
  /** Of its payloads, which is rarely less than they take in a request. */
  bytes: number;
  isFinished: boolean;
}

export function isAwaited({ waiting, isFinished }: Part): boolean {
  return !isFinished && !waiting.isAbandoned;
}

export function finish(part: Part, refusal?: Error): void {
  part.isFinished = true;
  part.waiting.finish(part.segment.spans.length, refusal);
}

export function partsOf(waiting: WaitingSegment, segment: Segment, maxBytes: number): Part[] {
  const parts: Part[] = [];
  let start = 0;
  let bytes = 0;
  const cutAt = (end: number): void => {
    parts.push({ waiting, segment: { ...segment, spans: segment.spans.slice(start, end) }, bytes, isFinished: false });
    [start, bytes] = [end, 0];
  };
  segment.spans.forEach((span, index) => {
    const size = payloadSizeOf(span);
    if (index > start && bytes + size > maxBytes) cutAt(index);
    bytes += size;
  });
  cutAt(segment.spans.length);
  return parts;
}

/** Takes from the front of `queue` what fits into `maxBytes`, and at least one part. */
export function takeBatch(queue: Part[], maxBytes: number): Part[] {
  let bytes = 0;
  const end = queue.findIndex((part) => (bytes += part.bytes) > maxBytes);
  return queue.splice(0, end === -1 ? queue.length : Math.max(end, 1));
}

/** Cuts a batch in two, between its parts or, for one that is too large, inside its only part. */
export function halve(batch: Part[], isTooLarge: boolean): Part[][] | undefined {
  if (batch.length > 1) return halves(batch);
  const [part] = batch;
  if (!part || !isTooLarge || part.segment.spans.length < 2) return undefined;
  return halves(part.segment.spans).map((spans) => partsOf(part.waiting, { ...part.segment, spans }, Infinity));
}

export function spansIn(batch: Part[]): number {
  return batch.reduce((total, { segment }) => total + segment.spans.length, 0);
}

function halves<T>(items: T[]): T[][] {
  return [items.slice(0, items.length >> 1), items.slice(items.length >> 1)];
}
