// Shares out a shard's spans among script calls.
import type { TracePlan } from '../../store/encoding/arrivals.js';
import { groupIntoSubtrees, type LinkedSpan } from './subtrees.js';

/** These bound the time for which one script call blocks Redis. */
const SPANS_PER_TURN = 256;
const BYTES_PER_TURN = 4 * 1024 * 1024;
const SUBTREES_PER_CALL = 64;

export interface PlannedSpan extends LinkedSpan {
  traceName: string;
  batch: { now: number | undefined };
  isDuplicate: boolean;
}

export type Plan = TracePlan<PlannedSpan>;

interface TraceSpans {
  name: string;
  now: number | undefined;
  spans: Map<string, PlannedSpan>;
  isRepeat: boolean;
}

export function endOfTurn(spans: readonly PlannedSpan[], start: number): number {
  const last = Math.min(start + SPANS_PER_TURN, spans.length);
  let end = start;
  for (let bytes = 0; end < last && bytes < BYTES_PER_TURN; end++) bytes += spans[end]!.bytes;
  return end;
}

/** The most that can reach a segment in one piece. */
export function largestTurn(maxSpanBytes: number): { spans: number; bytes: number } {
  return { spans: SPANS_PER_TURN, bytes: BYTES_PER_TURN + maxSpanBytes };
}

/** Marks repeats as duplicates, and plans at least one call. */
export function planCalls(spans: readonly PlannedSpan[]): { calls: Plan[][]; duplicates: number } {
  const calls: Plan[][] = [[]];
  let room = SUBTREES_PER_CALL;
  let duplicates = spans.length;
  for (const { name, now, spans: distinct, isRepeat } of groupByTrace(spans)) {
    // A call reads the records of all its traces first, so it can name each only once.
    if (isRepeat) room = 0;
    duplicates -= distinct.size;
    const subtrees = groupIntoSubtrees(distinct);
    while (subtrees.length > 0) {
      if (room === 0) {
        calls.push([]);
        room = SUBTREES_PER_CALL;
      }
      const share = subtrees.splice(0, room);
      calls.at(-1)!.push({ name, now, subtrees: share });
      room -= share.length;
    }
  }
  return { calls, duplicates };
}

/** Marks the spans that Redis knew as duplicates, and plans the others again. */
export function withoutKnown(plan: Plan, storedIds: readonly string[]): Plan {
  const rest = byStoredId(plan);
  for (const id of storedIds) {
    rest.get(id)!.isDuplicate = true;
    rest.delete(id);
  }
  return { ...plan, subtrees: groupIntoSubtrees(rest) };
}

/** Makes a plan of each list of stored ids. */
export function inPortions(plan: Plan, portions: readonly string[][]): Plan[] {
  const spans = byStoredId(plan);
  return portions.map((ids) => ({
    ...plan,
    subtrees: groupIntoSubtrees(new Map(ids.map((id) => [id, spans.get(id)!]))),
  }));
}

function byStoredId({ subtrees }: Plan): Map<string, PlannedSpan> {
  return new Map(subtrees.flatMap(({ spans }) => spans).map((span) => [span.storedId, span]));
}

/** A trace appears once for each `now` that its spans came with. */
function groupByTrace(spans: readonly PlannedSpan[]): TraceSpans[] {
  const traces: TraceSpans[] = [];
  const latest = new Map<string, TraceSpans>();
  for (const span of spans) {
    let trace = latest.get(span.traceName);
    if (!trace || trace.now !== span.batch.now) {
      trace = { name: span.traceName, now: span.batch.now, spans: new Map(), isRepeat: trace !== undefined };
      latest.set(trace.name, trace);
      traces.push(trace);
    }
    if (trace.spans.has(span.storedId)) span.isDuplicate = true;
    else trace.spans.set(span.storedId, span);
  }
  return traces;
}
