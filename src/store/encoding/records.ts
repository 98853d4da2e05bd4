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
  deliveryId?: string,
  attempt?: number,
  excusedAttempts?: number,
  isSuspect?: boolean,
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
  /** Null while the segment is open. */
  deliveryId: string | null;
  attempt: number;
  /** Earlier attempts whose lease ran out with no word, outside a trial. They do not count toward `maxAttempts`. */
  excusedAttempts: number;
  /** A lease ran out with no word, and no callback has ended since. */
  isSuspect: boolean;
}

export function toRecord(row: SegmentRow): SegmentRecord {
  const [ref, segmentId, root, isContinuation, spanCount, bytes, droppedSpans, deadline, deliveryId, attempt] = row;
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
    deliveryId: deliveryId ?? null,
    attempt: attempt ?? 0,
    excusedAttempts: row[10] ?? 0,
    isSuspect: row[11] ?? false,
  };
}
