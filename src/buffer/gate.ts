// What the core knows of sampling: a gate notes evidence as spans arrive, and gives a verdict when their trace is due.
import type { SpanBatch } from '../bytes/span-batch.js';
import type { Evidence, Verdict } from '../store/encoding/evidence.js';
import type { SegmentSpan } from '../types.js';

export type { Evidence, Verdict };

export type NotedSpan = Omit<SegmentSpan, 'payload'> & { payload: Uint8Array | string };

export interface Gate {
  /** Eight hex digits that name the tests behind the evidence. */
  fingerprint: string;
  /** Folds spans of one trace into new evidence, or into the one that is given. It never throws. */
  note(traceId: string, spans: readonly NotedSpan[], evidence?: Evidence): Evidence;
  /** The same for spans as they arrive. */
  noteRows(batch: SpanBatch, rows: readonly number[], evidence?: Evidence): Evidence;
}
