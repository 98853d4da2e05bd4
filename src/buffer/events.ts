import { messageOf } from '../errors.js';
import type { ScriptName } from '../store/client/connection.js';
import type { SampledChanges, StoreObserver } from '../store/store.js';
import type { Metrics } from '../telemetry/metrics.js';
import type { Drop, Reporter, SegmentCallback, SpanCounts } from '../types.js';

/** Tells the application what happened. A listener that throws or rejects never disturbs the buffer. */
export class Events implements StoreObserver {
  readonly #dropListeners = new Set<(drop: Drop) => unknown>();
  readonly #warned = new Set<string>();
  readonly #reporter: Reporter | undefined;
  readonly #onWarning: (message: string) => unknown;

  constructor(
    readonly metrics: Metrics,
    reporter: Reporter | undefined,
    onWarning: ((message: string) => unknown) | undefined,
  ) {
    this.#reporter = reporter;
    this.#onWarning = onWarning ?? emitWarning;
  }

  onCall(script: ScriptName, durationMs: number): void {
    this.metrics.recordCall(script, durationMs);
  }

  onCounts(changes: Partial<SpanCounts>): void {
    this.metrics.recordCounts(changes);
  }

  onSampled({ policies, late }: SampledChanges): void {
    for (const counts of policies) this.metrics.recordSampled(counts);
    for (const { spans, isWanted, lateMs } of late) this.metrics.recordLate(spans, isWanted, lateMs);
  }

  onDrop(drop: Drop): void {
    for (const listener of this.#dropListeners) callSafely(() => listener(drop));
  }

  subscribe(listener: (drop: Drop) => unknown): () => void {
    const subscription = (drop: Drop): unknown => listener(drop);
    this.#dropListeners.add(subscription);
    return () => void this.#dropListeners.delete(subscription);
  }

  warnOnce(message: string): void {
    if (this.#warned.has(message)) return;
    this.#warned.add(message);
    callSafely(() => this.#onWarning(message));
  }

  /** Reports a failure that no caller is waiting for. */
  report(error: Error, onError: ((error: Error) => unknown) | undefined): void {
    callSafely(() => this.#reporter?.captureError(error));
    callSafely(() => (onError ? onError(error) : this.#onWarning(error.message)));
  }

  traceIngest<T>(spans: number, work: () => Promise<T>): Promise<T> {
    return this.#reporter ? this.#reporter.trace('ingest', { spans }, work) : work();
  }

  /** Traces each delivery rather than each pass, so an idle flusher makes no spans. */
  traceCallback(onSegment: SegmentCallback): SegmentCallback {
    const reporter = this.#reporter;
    if (!reporter) return onSegment;
    return (segment, context) => {
      const { spans, droppedSpans, attempt } = segment;
      const attributes = { spans: spans.length, droppedSpans, attempt };
      return reporter.trace('flush', attributes, async () => await onSegment(segment, context));
    };
  }
}

function emitWarning(message: string): void {
  process.emitWarning(message, 'SpansBufferWarning');
}

function callSafely(call: () => unknown): void {
  const warn = (error: unknown): void => emitWarning(`A listener failed: ${messageOf(error)}`);
  try {
    const result = call();
    if (result instanceof Promise) result.catch(warn);
  } catch (error) {
    warn(error);
  }
}
