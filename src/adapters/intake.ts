import { checkOptionalFunction } from '../buffer/checks.js';
import { countByProject } from '../buffer/ingest/validation.js';
import type { SpanBatch } from '../bytes/span-batch.js';
import { BackpressureError, InvalidOptionError, messageOf, quote } from '../errors.js';
import type { ReadResult } from '../formats/read-result.js';
import type { SpansBuffer } from '../index.js';
import type { Span } from '../types.js';
import { callSafely } from './call-safely.js';
import { type Offer, offerOfBatch, offerOfSpans } from './offer.js';
import { type DROP_REASONS, receiverMetrics, type ReceiverName, startCounting } from './receiver-metrics.js';

/** Why a receiver did not store a span. After the last three, a sender may send it again. */
export type ReceiverDropReason = (typeof DROP_REASONS)[number];

export interface ReceiverDrop {
  /** Null where the project is unknown, as for an unreadable span of an OTLP request. */
  projectId: string | null;
  reason: ReceiverDropReason;
  count: number;
}

export interface RateLimit {
  spans: number;
  windowMs: number;
}

export interface ReceiverOptions {
  /** Returns the span to store, changed or not, or `null` to drop it. If it throws, that span alone is dropped. */
  beforeBuffer?: ((span: Span) => Span | null | Promise<Span | null>) | undefined;
  /** Hears of spans that never reach the buffer. Those that the buffer drops go to `buffer.onDrop`. */
  onDrop?: ((drop: ReceiverDrop) => void) | undefined;
  /** Hears of failures on this side, such as an outage or a hook that throws. Defaults to `console.error`. */
  onError?: ((error: Error) => void) | undefined;
  /** @internal Runs each write to the buffer. It may hold the write back, or refuse it as the buffer would. */
  admit?: (<T>(write: () => Promise<T>) => Promise<T>) | undefined;
}

export interface IntakeOptions extends ReceiverOptions {
  rateLimitOf?: ((projectId: string) => RateLimit | undefined) | undefined;
}

export interface IntakeResult {
  /** Why each span that will never be stored was turned down. Spans that `beforeBuffer` filtered are not here. */
  problems: string[];
  /** Says which faulty parts were left out of spans that are kept. */
  warning: string | undefined;
  /** There were spans, and the sender is at fault for every one. */
  isAllInvalid: boolean;
  /** The project that has longest to wait for its rate limit. Spans of projects within their limits are stored. */
  limited: { projectId: string; retryAfterMs: number } | undefined;
}

/** Spans stay in a reader's batch only where no `beforeBuffer` is to see them. */
export type Found = Omit<ReadResult, 'spans'> & { spans: Span[] | SpanBatch };

/** Takes what a reader found through the hook and the rate limit into the buffer, and counts what falls out. */
export class Intake {
  constructor(
    private readonly buffer: SpansBuffer,
    private readonly receiver: ReceiverName,
    private readonly options: IntakeOptions,
  ) {
    for (const name of ['beforeBuffer', 'onDrop', 'onError'] as const) checkOptionalFunction(name, options[name]);
    startCounting(receiver);
  }

  /** Resolves once Redis holds the spans, and rejects as `processSpans` does. */
  async store(read: Found, projectId: string | null): Promise<IntakeResult> {
    startCounting(this.receiver);
    const invalid = read.rejected.map(({ index, message }) => `Span ${index}: ${message}`);
    if (invalid.length > 0) this.countDrop({ projectId, reason: 'invalid', count: invalid.length });

    const { spans } = read;
    const { offer, failed } = Array.isArray(spans)
      ? await this.#applyHook(spans)
      : { offer: offerOfBatch(spans), failed: [] };
    try {
      const limited = await this.#applyRateLimit(offer);
      const { admit = (write) => write() } = this.options;
      const write = offer.writerTo(this.buffer);
      const rejected = write ? (await admit(write)).rejected : [];
      for (const { index, message } of rejected) invalid.push(`${nameOf(offer.spanIdAt(index))}: ${message}`);
      const { droppedParts } = read;
      if (droppedParts) receiverMetrics().droppedParts.add(droppedParts.count, { receiver: this.receiver });
      return {
        warning:
          droppedParts && `Faulty parts left out of spans: ${droppedParts.count}. The first: ${droppedParts.first}`,
        problems: [
          ...invalid,
          ...failed.map((span) => `${nameOf(span.spanId)}: the receiver's beforeBuffer hook failed`),
        ],
        isAllInvalid: invalid.length > 0 && invalid.length === spans.length + read.rejected.length,
        limited,
      };
    } catch (error) {
      this.#countDrops(offer.countByProject(), error instanceof BackpressureError ? 'backpressure' : 'unavailable');
      throw error;
    }
  }

  countDrop(drop: ReceiverDrop): void {
    // Senders choose their project's name, so as a label it would have no bound.
    receiverMetrics().droppedSpans.add(drop.count, { receiver: this.receiver, reason: drop.reason });
    this.notify(() => this.options.onDrop?.(drop));
  }

  /** Tells `onError`, and never throws. */
  report(error: unknown): void {
    const { onError = console.error } = this.options;
    callSafely(() => onError(error instanceof Error ? error : new Error(messageOf(error))), console.error);
  }

  /** Calls a user's listener, whose failure must not cost any span. */
  notify(listener: () => unknown): void {
    callSafely(listener, (error) => this.report(error));
  }

  async #applyHook(spans: Span[]): Promise<{ offer: Offer; failed: Span[] }> {
    const { beforeBuffer } = this.options;
    if (!beforeBuffer) return { offer: offerOfSpans(spans), failed: [] };

    const kept: Span[] = [];
    const filtered: Span[] = [];
    const failed: Span[] = [];
    for (const span of spans) {
      try {
        const result = await beforeBuffer(span);
        if (typeof result !== 'object') throw new InvalidOptionError('beforeBuffer', 'must return a span or null');
        if (result === null) filtered.push(span);
        else kept.push(result);
      } catch (error) {
        // The span is not stored, because it may hold what the hook was there to scrub.
        if (failed.push(span) === 1) this.report(error);
      }
    }
    this.#countDrops(countByProject(filtered), 'filtered');
    this.#countDrops(countByProject(failed), 'hookFailed');
    return { offer: offerOfSpans(kept), failed };
  }

  /** Takes the spans of projects that are over their limit out of the offer. */
  async #applyRateLimit(offer: Offer): Promise<IntakeResult['limited']> {
    const { rateLimitOf } = this.options;
    if (!rateLimitOf) return undefined;

    const counts = [...offer.countByProject()];
    const waits = new Map<string, number>();
    await Promise.all(
      counts.map(async ([projectId, count]) => {
        // An unusable project name must not become a key. The buffer rejects its spans.
        if (projectId === null) return;
        const limit = rateLimitOf(projectId);
        if (!limit) return;
        const { allowed, retryAfterMs } = await this.buffer.takeQuota(projectId, count, limit);
        if (!allowed) waits.set(projectId, retryAfterMs);
      }),
    );

    const limited = counts.filter(([projectId]) => projectId !== null && waits.has(projectId));
    this.#countDrops(limited, 'rateLimited');
    offer.leaveOut(waits);
    const [longest] = [...waits].sort(([, a], [, b]) => b - a);
    return longest && { projectId: longest[0], retryAfterMs: longest[1] };
  }

  #countDrops(counts: Iterable<[string | null, number]>, reason: ReceiverDropReason): void {
    for (const [projectId, count] of counts) this.countDrop({ projectId, reason, count });
  }
}

function nameOf(spanId: unknown): string {
  return `Span ${quote(String(spanId))}`;
}
