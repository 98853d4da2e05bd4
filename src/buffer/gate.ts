// What the core knows of sampling: a gate notes evidence as spans arrive, and gives a verdict when their trace is due.
import type { SpanBatch } from '../bytes/span-batch.js';
import type { Evidence, Verdict } from '../store/encoding/evidence.js';
import type { Segment, SegmentSpan } from '../types.js';

export type { Evidence, Verdict };

export type NotedSpan = Omit<SegmentSpan, 'payload'> & { payload: Uint8Array | string };

/** A trace that is due, over all its parts. */
export interface DueTrace {
  traceId: string;
  /** With those that a cap evicted. */
  spans: number;
  /** Of the payloads. */
  bytes: number;
  evidence: Evidence;
  /** Reads the spans, for a gate that says that it does. */
  read: () => Promise<Segment>;
}

export interface Gate {
  /** Eight hex digits that name the tests behind the evidence. */
  fingerprint: string;
  /** Folds spans of one trace into new evidence, or into the one that is given. It never throws. */
  note(traceId: string, spans: readonly NotedSpan[], evidence?: Evidence): Evidence;
  /** The same for spans as they arrive. */
  noteRows(batch: SpanBatch, rows: readonly number[], evidence?: Evidence): Evidence;
  decide(trace: DueTrace): Verdict | Promise<Verdict>;
  /** Whether these late spans of a dropped trace would have saved it. */
  wouldKeep(trace: DueTrace): boolean;
  /** Gives a part of a kept trace as a callback should get it. */
  apply(segment: Segment, verdict: Verdict): Segment;
  /** Hears of each part's verdict and, when that is new, of the trace as it was judged. */
  onSettled?: ((verdict: Verdict, trace: DueTrace | undefined) => unknown) | undefined;
  /** `decide` may call `read`, and may take long. */
  readsSpans: boolean;
  verdictTtlMs: number;
  /** Differs between gates that may decide differently. */
  policiesId: string;
}
