// Shares out a shard's spans among script calls.
import type { TracePlan } from '../../store/encoding/arrivals.js';
import { hasDigest, parseName, WHOLE_TRACE, withDigest } from '../../store/encoding/names.js';
import type { Gate } from '../gate.js';
import { groupIntoSubtrees, type LinkedSpan } from './subtrees.js';

/** These bound the time for which one script call blocks Redis. */
const SPANS_PER_TURN = 256;
const BYTES_PER_TURN = 4 * 1024 * 1024;
const SUBTREES_PER_CALL = 64;

export interface PlannedSpan extends LinkedSpan {
  traceName: string;
  batch: { now: number | undefined };
  isDuplicate: boolean;
  /** It is not stored, and only gives evidence. */
  isRejected: boolean;
}

export interface Rules {
  gate: Gate | undefined;
  comparesPayloads: boolean;
}

export type Plan = TracePlan<PlannedSpan>;

interface TraceSpans {
  name: string;
  now: number | undefined;
  spans: Map<string, PlannedSpan>;
  /** With duplicates and rejected spans. */
  all: PlannedSpan[];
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
export function planCalls(
  spans: readonly PlannedSpan[],
  { gate, comparesPayloads }: Rules,
): { calls: Plan[][]; duplicates: number } {
  const calls: Plan[][] = [[]];
  let room = SUBTREES_PER_CALL;
  for (const { name, now, spans: distinct, all, isRepeat } of groupByTrace(spans, comparesPayloads)) {
    // A call reads the records of all its traces first, so it can name each only once.
    if (isRepeat) room = 0;
    const noted = gate && { fingerprint: gate.fingerprint, evidence: gate.note(parseName(name).traceId, all) };
    const subtrees = groupIntoSubtrees(distinct);
    if (distinct.size === 0) subtrees.push({ top: WHOLE_TRACE.top, hasRoot: false, isCycle: false, spans: [] });
    while (subtrees.length > 0) {
      if (room === 0) {
        calls.push([]);
        room = SUBTREES_PER_CALL;
      }
      const share = subtrees.splice(0, room);
      calls.at(-1)!.push({ name, now, subtrees: share, noted });
      room -= share.length;
    }
  }
  return { calls, duplicates: spans.filter(({ isDuplicate }) => isDuplicate).length };
}

/** Plans again without the ids that Redis knew. Their spans are duplicates, unless they differ from its own. */
export function withoutKnown(
  plan: Plan,
  storedIds: readonly string[],
  differs: (span: PlannedSpan) => boolean,
): { rest: Plan; duplicates: number } {
  const rest = byStoredId(plan);
  const known = new Set(storedIds);
  let duplicates = 0;
  for (const [id, span] of [...rest]) {
    // Of two different spans that came together, Redis may hold the second under the plain id.
    if (!known.has(id) && (!hasDigest(id) || differs(span))) continue;
    rest.delete(id);
    if (!hasDigest(id) && differs(span)) addNamesake(rest, span);
    else span.isDuplicate = true;
    if (span.isDuplicate) duplicates++;
  }
  return { rest: { ...plan, subtrees: groupIntoSubtrees(rest) }, duplicates };
}

/** Adds a span whose id a different one has. It joins that one's segment. */
function addNamesake(spans: Map<string, PlannedSpan>, span: PlannedSpan): void {
  if (span.link !== WHOLE_TRACE.top) span.link = span.storedId;
  span.storedId = withDigest(span.storedId, span.payload);
  if (spans.has(span.storedId)) span.isDuplicate = true;
  else spans.set(span.storedId, span);
}

export function haveSamePayload(a: Pick<PlannedSpan, 'payload'>, b: Pick<PlannedSpan, 'payload'>): boolean {
  const bytesOf = ({ payload }: typeof a): Uint8Array => (typeof payload === 'string' ? Buffer.from(payload) : payload);
  return Buffer.compare(bytesOf(a), bytesOf(b)) === 0;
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
function groupByTrace(spans: readonly PlannedSpan[], comparesPayloads: boolean): TraceSpans[] {
  const traces: TraceSpans[] = [];
  const latest = new Map<string, TraceSpans>();
  for (const span of spans) {
    let trace = latest.get(span.traceName);
    if (!trace || trace.now !== span.batch.now) {
      trace = { name: span.traceName, now: span.batch.now, spans: new Map(), all: [], isRepeat: trace !== undefined };
      latest.set(trace.name, trace);
      traces.push(trace);
    }
    trace.all.push(span);
    if (span.isRejected) continue;
    const namesake = trace.spans.get(span.storedId);
    if (!namesake) trace.spans.set(span.storedId, span);
    else if (comparesPayloads && !haveSamePayload(span, namesake)) addNamesake(trace.spans, span);
    else span.isDuplicate = true;
  }
  return traces;
}
