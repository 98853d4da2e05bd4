// A delivery may be one of several parts of its trace. If one with an error waits for a dead process's lease, or is
// claimed a moment later, another must not decide the trace without it.
import { largestTurn } from '../buffer/ingest/plans.js';
import type { SpansBuffer } from '../buffer/spans-buffer.js';
import { listTrace } from '../store/scripts/inventory.js';
import { compareSpans, traceName, WHOLE_TRACE } from '../store/encoding/names.js';
import type { Segment } from '../types.js';

/** Bounds the memory that judging takes, in multiples of `maxSegmentBytes`. */
const MAX_CAPS = 8;

/** Rules out nearly every delivery without asking Redis. */
export function mayHaveOtherParts({ options }: SpansBuffer, { isContinuation, attempt, spans }: Segment): boolean {
  if (isContinuation || attempt > 1) return true;
  if (options.onOverflow !== 'split') return false;
  // A part ends short of its cap when the spans that come next do not all fit.
  const next = largestTurn(options.maxSpanBytes);
  const bytes = spans.reduce((total, { payload }) => total + payload.length, 0);
  return spans.length + next.spans > options.maxSegmentSpans || bytes + next.bytes > options.maxSegmentBytes;
}

/** The delivery with the other spans that Redis holds of its trace, open or claimed. */
export async function withOtherParts(buffer: SpansBuffer, segment: Segment): Promise<Segment> {
  const { store, options } = buffer;
  const isOther = ({ deliveryId }: { deliveryId: string | null }): boolean => deliveryId !== segment.deliveryId;
  const name = traceName(WHOLE_TRACE.projectId, segment.traceId);
  const records = (await listTrace(store, store.keys.shardOf(name), name)).map(({ record }) => record);
  const bytes = records.reduce((total, record) => total + record.bytes, 0);
  if (!records.some(isOther) || bytes > MAX_CAPS * options.maxSegmentBytes) return segment;

  const { segments } = await buffer.inspectTrace('any', segment.traceId);
  const parts = [segment, ...segments.filter(isOther)];
  return {
    ...segment,
    hasRootSpan: parts.some(({ hasRootSpan }) => hasRootSpan),
    droppedSpans: parts.reduce((total, { droppedSpans }) => total + droppedSpans, 0),
    spans: parts.flatMap(({ spans }) => spans).sort(compareSpans),
  };
}
