import { countByProject } from '../buffer/ingest/validation.js';
import type { BatchTrace, SpanBatch } from '../bytes/span-batch.js';
import type { SpansBuffer } from '../index.js';
import type { ProcessResult, Span } from '../types.js';

/** The spans that a receiver is about to store: objects, or a reader's batch. */
export interface Offer {
  /** A project is null where its name is unusable. */
  countByProject(): Map<string | null, number>;
  leaveOut(projects: ReadonlyMap<string, unknown>): void;
  /** Nothing, if there is nothing to write. */
  writerTo(buffer: SpansBuffer): (() => Promise<ProcessResult>) | undefined;
  /** Takes the index of a span that the buffer rejected. */
  spanIdAt(index: number): unknown;
}

export function offerOfSpans(given: Span[]): Offer {
  let spans = given;
  return {
    countByProject: () => countByProject(spans),
    leaveOut: (projects) => void (spans = spans.filter((span) => !projects.has(String(span.projectId)))),
    writerTo: (buffer) => (spans.length > 0 ? () => buffer.processSpans(spans) : undefined),
    spanIdAt: (index) => spans[index]?.spanId,
  };
}

export function offerOfBatch(batch: SpanBatch): Offer {
  const isWanted = (projects: ReadonlyMap<string, unknown>) => (trace: BatchTrace) =>
    !projects.has(String(trace.projectId));
  return {
    countByProject: () => countByProject(batch.traces, ({ rows }) => rows.length),
    leaveOut: (projects) => void (batch.traces = batch.traces.filter(isWanted(projects))),
    writerTo: (buffer) => (batch.traces.length > 0 || batch.rejected ? () => buffer.processBatch(batch) : undefined),
    spanIdAt: (row) => batch.ids.text(batch.spanId(row)),
  };
}
