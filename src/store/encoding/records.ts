import { ByteReader } from '../../bytes/byte-reader.js';
import type { Segment, SegmentSpan } from '../../types.js';
import { fromStoredId, parseName, WHOLE_TRACE } from './names.js';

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
  /** Its set has the name of its delivery. */
  isRenamed: boolean;
  attempt: number;
  /** Earlier attempts whose lease ran out with no word, outside a trial. They do not count toward `maxAttempts`. */
  excusedAttempts: number;
  /** A lease ran out with no word, and no callback has ended since. */
  isSuspect: boolean;
  /** As stored; empty until its spans are counted under one. */
  verdict: string;
  /** The members and scores of its whole set, if they came with the claim, until they are read. */
  page: Buffer[] | undefined;
}

/** Reads what `describe` in lua/lib/claims.lua wrote, back to back. */
export function readRecords(bytes: Buffer): SegmentRecord[] {
  const records: SegmentRecord[] = [];
  for (const from = new ByteReader(bytes); !from.isAtEnd;) {
    const [ref, segmentId, root] = [from.sizedText(), from.sizedText(), from.byte()];
    const { projectId, traceId } = parseName(ref);
    records.push({
      ref,
      projectId,
      traceId,
      segmentId: projectId === WHOLE_TRACE.projectId ? traceId : fromStoredId(segmentId),
      hasRootSpan: root === ROOT_HELD,
      isWaiting: root === ROOT_MISSING,
      isContinuation: from.byte() > 0,
      isSplit: from.byte() > 0,
      spanCount: from.uint32(),
      bytes: from.uint32(),
      droppedSpans: from.uint32(),
      deadline: from.float64(),
      deliveryId: from.sizedText() || null,
      isRenamed: from.byte() > 0,
      attempt: from.uint32(),
      excusedAttempts: from.uint32(),
      isSuspect: from.byte() > 0,
      verdict: from.sizedText(),
      page: undefined,
    });
  }
  return records;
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
