// Sorts out the spans that the buffer rejects, whether they come as objects or in a reader's batch.
import { type BatchTrace, NO_ID, SpanBatch } from '../../bytes/span-batch.js';
import type { RejectedSpan, Span } from '../../types.js';
import { countByProject, type Fault, faultOf, faultOfIds, isId, MAX_ID_BYTES, tooLarge } from './validation.js';

export interface CheckedBatch {
  /** The valid rows. */
  traces: BatchTrace[];
  /** Those of the other spans that can give evidence. */
  evidenceOnly: SpanBatch | undefined;
  rejected: RejectedSpan[];
  /** How many of those each project has. */
  rejectedProjects: Iterable<[projectId: string | null, count: number]>;
}

/** Adds the valid spans to a batch, which may hold the rows of earlier calls. */
export function checkSpans(spans: readonly Span[], batch: SpanBatch, maxSpanBytes: number): CheckedBatch {
  const traces: BatchTrace[] = (batch.traces = []);
  let evidenceOnly: SpanBatch | undefined;
  const rejected: RejectedSpan[] = [];
  for (let index = 0; index < spans.length; index++) {
    const span = spans[index]!;
    let fault = faultOf(span);
    const bytes = fault ? 0 : sizeOf(span);
    if (bytes > maxSpanBytes) fault = tooLarge(bytes, maxSpanBytes);
    if (!fault) {
      batch.addSpan(span, bytes);
      continue;
    }
    rejected.push({ index, ...fault });
    if (givesEvidence(span)) (evidenceOnly ??= new SpanBatch()).addSpan(usablePartOf(span), sizeOf(span));
  }
  const rejectedProjects = rejected.length > 0 ? countByProject(rejected.map(({ index }) => spans[index])) : [];
  return { traces, evidenceOnly, rejected, rejectedProjects };
}

/** A reader has made sure of all but the project, the length of a segment's id, and the size. An index is a row. */
export function checkBatch(batch: SpanBatch, maxSpanBytes: number): CheckedBatch {
  const faults: { row: number; fault: Fault }[] = [];
  let checkedProject: BatchTrace['projectId'] | undefined;
  let projectFault: Fault | undefined;
  const isValid = (row: number): boolean => {
    const fault = projectFault ?? faultOfRow(batch, row, maxSpanBytes);
    if (fault) faults.push({ row, fault });
    return !fault;
  };
  for (const trace of batch.traces) {
    if (trace.projectId !== checkedProject) projectFault = faultOfIds((checkedProject = trace.projectId));
    if (projectFault || trace.rows.some((row) => faultOfRow(batch, row, maxSpanBytes)))
      trace.rows = trace.rows.filter(isValid);
  }

  faults.sort((a, b) => a.row - b.row);
  for (const { row } of faults) batch.rejectedBatch().addFrom(batch, row);
  return {
    traces: batch.traces,
    evidenceOnly: batch.rejected,
    rejected: faults.map(({ row, fault }) => ({ index: row, ...fault })),
    rejectedProjects: countByProject(faults.map(({ row }) => batch.traceOf[row])),
  };
}

function faultOfRow(batch: SpanBatch, row: number, maxSpanBytes: number): Fault | undefined {
  const segmentId = batch.segmentId(row);
  if (segmentId !== NO_ID && batch.ids.size(segmentId) > MAX_ID_BYTES) {
    return faultOfIds(batch.traceOf[row]!.projectId, batch.ids.text(segmentId));
  }
  return batch.payloadSize(row) > maxSpanBytes ? tooLarge(batch.payloadSize(row), maxSpanBytes) : undefined;
}

function sizeOf({ payload }: Span): number {
  return typeof payload === 'string' ? Buffer.byteLength(payload) : payload.length;
}

/** A rejected span still tells about its trace, if it names one and can be read. */
function givesEvidence(span: Span | null | undefined): boolean {
  return isId(span?.traceId) && (typeof span.payload === 'string' || span.payload instanceof Uint8Array);
}

function usablePartOf({ traceId, spanId, parentSpanId, endTimestampPrecise, payload }: Span): Span {
  return {
    projectId: '',
    traceId,
    spanId: isId(spanId) ? spanId : '',
    parentSpanId: isId(parentSpanId) ? parentSpanId : null,
    endTimestampPrecise: Number.isFinite(endTimestampPrecise) ? endTimestampPrecise : 0,
    payload,
  };
}
