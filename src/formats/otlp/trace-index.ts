import type { BatchTrace, SpanBatch } from '../../bytes/span-batch.js';
import { type OtlpSpan, TRACE_ID_BYTES } from './span.js';

interface Entry {
  trace: BatchTrace;
  /** Where its id lies. */
  bytes: Buffer;
  at: number;
}

/** Finds the trace of each span of one resource by the bytes of its id, so that only a new trace needs the id as text. */
export class TraceIndex {
  readonly #batch: SpanBatch;
  /** By a hash of the id or, where another trace has that, by the id itself. */
  readonly #entries = new Map<number | string, Entry>();

  constructor(
    batch: SpanBatch,
    readonly projectId: string | number,
  ) {
    this.#batch = batch;
  }

  of(span: OtlpSpan): BatchTrace {
    const { bytes, traceIdAt: at } = span;
    let key: number | string = (bytes.readInt32LE(at + 4) ^ bytes.readInt32LE(at + 12)) & 0x3fffffff;
    let entry = this.#entries.get(key);
    if (entry && !hasId(entry, span)) entry = this.#entries.get((key = span.traceId));
    if (entry) return entry.trace;
    const trace = this.#batch.addTrace(this.projectId, span.traceId);
    this.#entries.set(key, { trace, bytes, at });
    return trace;
  }
}

function hasId({ bytes, at }: Entry, span: OtlpSpan): boolean {
  for (let i = 0; i < TRACE_ID_BYTES; i++) if (bytes[at + i] !== span.bytes[span.traceIdAt + i]) return false;
  return true;
}
