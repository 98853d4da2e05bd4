// Read-only views of what the buffer holds.
import type { ScriptName } from '../client/connection.js';
import type { Shard } from '../prefix/keys.js';
import { compareIds, fromStoredId, toStoredId } from '../encoding/names.js';
import { fromStoredVerdict, type Verdict } from '../encoding/evidence.js';
import { readRecords, type SegmentRecord } from '../encoding/records.js';
import type { Store } from '../store.js';

/** A place in the order of all open segments: by deadline, then by ref. */
export type Position = [deadline: number, ref: string];

export interface Range {
  /** Inclusive. */
  from: Position | undefined;
  /** Exclusive. */
  before: Position | undefined;
  backward: boolean;
  projectId: string | undefined;
}

/** The first position past this one. */
export function justAfter([deadline, ref]: Position): Position {
  return [deadline, `${ref}\0`];
}

export function positionOf({ deadline, ref }: SegmentRecord): Position {
  return [deadline, ref];
}

export function comparePositions(a: Position, b: Position): number {
  return a[0] - b[0] || compareIds(a[1], b[1]);
}

/** Returns the records nearest to the end of a range that its direction starts from, nearest first. */
export function nearest(records: SegmentRecord[], backward: boolean, limit: number): SegmentRecord[] {
  const direction = backward ? -1 : 1;
  return records.sort((a, b) => direction * comparePositions(positionOf(a), positionOf(b))).slice(0, limit);
}

/** Reads up to `limit` of a shard's open segments, starting from the end of the range that its direction names. */
export async function listShard(store: Store, shard: Shard, range: Range, limit: number): Promise<SegmentRecord[]> {
  const queued = await listQueue(store, shard, range, limit);
  if (!queued.hasForks) return queued.records;

  // A segment that nothing touches still moves: into a fork when its trace gets another, and out of it when the trace is
  // assembled. It does each at most once, so one of these three reads finds it.
  const forked = await listForks(store, shard, range, queued.records[limit - 1]?.deadline);
  const all = [...queued.records, ...forked, ...(await listQueue(store, shard, range, limit)).records];
  return nearest([...new Map(all.map((record) => [record.ref, record])).values()], range.backward, limit);
}

function refPrefixOf({ projectId }: Range): string {
  return projectId === undefined ? '' : `${toStoredId(projectId)} `;
}

async function listQueue(
  store: Store,
  shard: Shard,
  range: Range,
  limit: number,
): Promise<{ records: SegmentRecord[]; hasForks: boolean }> {
  const records: SegmentRecord[] = [];
  let { from, before } = range;
  let hasForks = false;
  for (;;) {
    const request = { from, before, backward: range.backward, refPrefix: refPrefixOf(range) };
    const [step, segments] = await store.runForBytes<{ hasForks: boolean; stoppedAt?: Position }>(
      'list-segments',
      shard,
      { ...request, limit: limit - records.length },
    );
    records.push(...readRecords(segments));
    hasForks ||= step.hasForks;
    if (!step.stoppedAt) return { records, hasForks };
    if (range.backward) before = step.stoppedAt;
    else from = justAfter(step.stoppedAt);
  }
}

/** `farthest` is a deadline past which the page is already full. */
async function listForks(
  store: Store,
  shard: Shard,
  range: Range,
  farthest: number | undefined,
): Promise<SegmentRecord[]> {
  const { from, before, backward } = range;
  const request = {
    earliest: (backward ? farthest : undefined) ?? from?.[0],
    latest: (backward ? undefined : farthest) ?? before?.[0],
    refPrefix: refPrefixOf(range),
  };
  const steps = await scan(store, 'list-forks', shard, request);
  return steps
    .flatMap(({ records }) => records)
    .filter((record) => {
      const position = positionOf(record);
      return (!from || comparePositions(position, from) >= 0) && (!before || comparePositions(position, before) < 0);
    });
}

/** Resolves with every step of a script that takes a cursor. */
async function scan<Step>(
  store: Store,
  script: ScriptName,
  shard: Shard,
  request: object,
): Promise<(Step & { records: SegmentRecord[] })[]> {
  const steps = [];
  let cursor = '0';
  do {
    const [step, segments] = await store.runForBytes<Step & { cursor: string }>(script, shard, { ...request, cursor });
    steps.push({ ...step, records: readRecords(segments) });
    ({ cursor } = step);
  } while (cursor !== '0');
  return steps;
}

export interface TraceSegment {
  record: SegmentRecord;
  claimableAt: number | null;
  /** For a segment that shares one set with the others of its trace: which of the spans are its own. */
  spanIds: Set<string> | undefined;
}

interface TraceStep {
  verdict: string;
  notes: [claimableAt: number | false, storedIds?: string[]][];
}

export async function listTrace(
  store: Store,
  shard: Shard,
  trace: string,
): Promise<{ segments: TraceSegment[]; verdict: Verdict | undefined }> {
  const steps = await scan<TraceStep>(store, 'inspect-trace', shard, { trace });
  const segments = new Map<string, TraceSegment>();
  for (const { records, notes } of steps) {
    for (const [index, record] of records.entries()) {
      const [claimableAt, storedIds] = notes[index]!;
      const spanIds = storedIds && new Set(storedIds.map(fromStoredId));
      segments.set(record.ref, { record, claimableAt: claimableAt || null, spanIds });
    }
  }
  return { segments: [...segments.values()], verdict: fromStoredVerdict(steps.at(-1)!.verdict) };
}
