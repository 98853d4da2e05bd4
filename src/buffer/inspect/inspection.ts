import { listTrace, type TraceSegment } from '../../store/scripts/listing.js';
import { compareIds, traceName, WHOLE_TRACE } from '../../store/encoding/names.js';
import type { Contents, SegmentReader } from '../../store/scripts/segment-reader.js';
import type { Store } from '../../store/store.js';
import type { InspectedSegment, TraceInspection } from '../../types.js';
import { toSummary } from './listing.js';

const MAX_LOOKS = 3;

export async function inspectTrace(
  store: Store,
  reader: SegmentReader,
  projectId: string,
  traceId: string,
): Promise<TraceInspection> {
  const name = traceName(store.options.groupBy === 'trace' ? WHOLE_TRACE.projectId : projectId, traceId);
  return { projectId, traceId, ...(await readTrace(store, reader, name)) };
}

/** Reads all that Redis holds of a trace, by deadline. */
export async function readTrace(
  store: Store,
  reader: SegmentReader,
  name: string,
): Promise<Pick<TraceInspection, 'segments' | 'verdict'>> {
  const shard = store.keys.shardOf(name);
  let segments: InspectedSegment[] = [];
  let verdict: TraceInspection['verdict'];

  // Nothing is locked, so a segment can be merged, claimed or deleted between the two reads. Then both are repeated.
  for (let looks = 0; looks < MAX_LOOKS; looks++) {
    const { segments: found, verdict: stored } = await listTrace(store, shard, name);
    verdict = stored && { decision: stored.decision, policy: stored.policy };
    const isFork = found.some(({ spanIds }) => spanIds);
    // The first segment of a fork has the ref of the set that they share.
    const records = found.map(({ record }) => record);
    const bytes = records.reduce((total, record) => total + record.bytes, 0);
    const contents = await reader.read(shard, isFork ? [{ ...records[0]!, bytes }] : records);
    segments = found.map((segment, index) => toInspected(segment, contents[isFork ? 0 : index]!));
    if (segments.every(({ spans, spanCount }) => spans.length === spanCount)) break;
  }

  segments.sort((a, b) => a.deadline - b.deadline || compareIds(a.segmentId, b.segmentId));
  return verdict ? { segments, verdict } : { segments };
}

function toInspected({ record, claimableAt, spanIds }: TraceSegment, contents: Contents): InspectedSegment {
  const { deliveryId, isContinuation, droppedSpans } = record;
  return {
    ...toSummary(record),
    state: deliveryId ? 'claimed' : 'open',
    isContinuation,
    droppedSpans,
    waitingFor: !record.isWaiting ? null : record.projectId === WHOLE_TRACE.projectId ? 'root' : record.segmentId,
    attempts: record.attempt,
    deliveryId,
    claimableAt,
    spans: Array.isArray(contents) ? contents.filter(({ spanId }) => spanIds?.has(spanId) ?? true) : [],
    error: Array.isArray(contents) ? null : contents.problem,
  };
}
