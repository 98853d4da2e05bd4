import type { Segment, SegmentSpan } from '../../types.js';
import { fromStoredId, parseName, WHOLE_TRACE } from './names.js';

/** `describe` in lua/lib/claims.lua builds this. */
export type SegmentRow = [
  ref: string,
  segmentId: string,
  root: number,
  isContinuation: boolean,
  spanCount: number,
  bytes: number,
  droppedSpans: number,
  deadline: number,
  isSplit: boolean,
  deliveryId?: string,
  attempt?: number,
  excusedAttempts?: number,
  isSuspect?: boolean,
  verdict?: string,
];

const ROOT_MISSING = 0;
const ROOT_HELD = 1;

/** What Redis knows of a segment, apart from its spans. */
export interface SegmentRecord {
  ref: string;
  projectId: string;
  traceId: string;
  segmentId: string;
  hasRootSpan: boolean;
  isWaiting: boolean;
  isContinuation: boolean;
  spanCount: number;
  bytes: number;
  droppedSpans: number;
  deadline: number;
  /** A segment of its trace has reached a cap, and gone on in another part. */
  isSplit: boolean;
  /** Null while the segment is open. */
  deliveryId: string | null;
  attempt: number;
  /** Earlier attempts whose lease ran out with no word, outside a trial. They do not count toward `maxAttempts`. */
  excusedAttempts: number;
  /** A lease ran out with no word, and no callback has ended since. */
  isSuspect: boolean;
  /** As stored; empty until its spans are counted under one. */
  verdict: string;
}

export function toRecord(row: SegmentRow): SegmentRecord {
  const [ref, segmentId, root, isContinuation, spanCount, bytes, droppedSpans, deadline, isSplit] = row;
  const { projectId, traceId } = parseName(ref);
  return {
    ref,
    projectId,
    traceId,
    segmentId: projectId === WHOLE_TRACE.projectId ? traceId : fromStoredId(segmentId),
    hasRootSpan: root === ROOT_HELD,
    isWaiting: root === ROOT_MISSING,
    isContinuation,
    spanCount,
    bytes,
    droppedSpans,
    deadline,
    isSplit,
    deliveryId: row[9] ?? null,
    attempt: row[10] ?? 0,
    excusedAttempts: row[11] ?? 0,
    isSuspect: row[12] ?? false,
    verdict: row[13] ?? '',
  };
}

export function toSegment(record: SegmentRecord, spans: SegmentSpan[]): Segment {
  const { projectId, traceId, segmentId, hasRootSpan, isContinuation, droppedSpans, attempt } = record;
  const deliveryId = record.deliveryId ?? '';
  const segment = {
    projectId,
    traceId,
    segmentId,
    hasRootSpan,
    isContinuation,
    droppedSpans,
    deliveryId,
    attempt,
    spans,
  };
  return record.isSplit ? { ...segment, isSplit: true } : segment;
}
