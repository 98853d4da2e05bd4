// Shares out a shard's spans among script calls.
import { SpanBatch } from '../../bytes/span-batch.js';
import type { TracePlan } from '../../store/encoding/arrivals.js';
import { StoredIds } from '../../store/encoding/stored-ids.js';
import type { Evidence, Gate } from '../gate.js';
import { DistinctRows } from './subtrees.js';

/** These bound the time for which one script call blocks Redis. */
export const SPANS_PER_TURN = 256;
export const BYTES_PER_TURN = 4 * 1024 * 1024;
const SUBTREES_PER_CALL = 96;

/** One call of processSpans. */
export interface Caller {
  now: number | undefined;
  duplicates: number;
  /** One of its arrivals is stored, or has failed. */
  settle(error?: Error): void;
}

/** Rows of one trace from one caller, no more than fit into a turn. */
export interface Arrival {
  name: string;
  ids: StoredIds;
  rows: number[];
  caller: Caller;
  /** Its rows are not stored, and only give evidence. */
  isRejected: boolean;
}

export interface Rules {
  gate: Gate | undefined;
  comparesPayloads: boolean;
}

export interface Plan extends TracePlan {
  callerOf: (row: number) => Caller;
}

type Rows = Pick<Plan, 'ids' | 'callerOf'> & { rows: number[] };

/** The most that can reach a segment in one piece. */
export function largestTurn(maxSpanBytes: number): { spans: number; bytes: number } {
  return { spans: SPANS_PER_TURN, bytes: BYTES_PER_TURN + maxSpanBytes };
}

export function endOfTurn(arrivals: readonly Arrival[], start: number): number {
  let [end, spans, bytes] = [start, 0, 0];
  for (; end < arrivals.length; end++) {
    const { ids, rows } = arrivals[end]!;
    spans += rows.length;
    bytes += ids.batch.sizeOf(rows);
    if (end > start && (spans > SPANS_PER_TURN || bytes > BYTES_PER_TURN)) break;
  }
  return end;
}

/** Counts repeats as duplicates, and plans at least one call. */
export function planCalls(turn: readonly Arrival[], rules: Rules): { calls: Plan[][]; duplicates: number } {
  const calls: Plan[][] = [[]];
  const merger = new Merger();
  let room = SUBTREES_PER_CALL;
  let duplicates = 0;
  for (const { arrivals, isRepeat } of groupByTrace(turn)) {
    const { name, caller } = arrivals[0]!;
    const noted = rules.gate && note(rules.gate, arrivals);
    const spans = merger.rowsOf(arrivals);
    const { ids, callerOf } = spans;
    const distinct = distinctRows(spans, rules.comparesPayloads);
    duplicates += spans.rows.length - distinct.rows.length;

    // A call reads the records of all its traces first, so it can name each only once.
    if (isRepeat) room = 0;
    for (let left = distinct.subtrees(); left.length > 0;) {
      if (room === 0) {
        calls.push([]);
        room = SUBTREES_PER_CALL;
      }
      const subtrees = left.length <= room ? left : left.slice(0, room);
      calls.at(-1)!.push({ name, now: caller.now, ids, subtrees, noted, callerOf });
      room -= subtrees.length;
      left = left.slice(subtrees.length);
    }
  }
  return { calls, duplicates };
}

/** Plans again without the ids that Redis knew. Their spans are duplicates, unless they differ from its own. */
export function withoutKnown(
  plan: Plan,
  storedIds: readonly string[],
  differs: (row: number) => boolean,
): { rest: Plan; duplicates: number } {
  const { ids, callerOf } = plan;
  const known = new Set(storedIds);
  const all = rowsOf(plan);
  const rows = all.filter((row) => {
    const isKnown = known.has(ids.text(row));
    // Of two different spans that came together, Redis may hold the second under the plain id.
    const isNew = ids.hasDigest(row) ? !isKnown && differs(row) : !isKnown || differs(row);
    if (!isNew) callerOf(row).duplicates++;
    else if (isKnown) ids.addDigest(row);
    return isNew;
  });
  const distinct = distinctRows({ ids, callerOf, rows }, false);
  const subtrees = distinct.rows.length > 0 ? distinct.subtrees() : [];
  return { rest: { ...plan, subtrees }, duplicates: all.length - distinct.rows.length };
}

/** Makes a plan of each list of stored ids. */
export function inSmallerBatches(plan: Plan, batches: readonly string[][]): Plan[] {
  const rowOf = new Map(rowsOf(plan).map((row) => [plan.ids.text(row), row]));
  return batches.map((storedIds) => {
    const rows = storedIds.map((id) => rowOf.get(id)!);
    return { ...plan, subtrees: distinctRows({ ...plan, rows }, false).subtrees() };
  });
}

function rowsOf({ subtrees }: Plan): number[] {
  return subtrees.flatMap(({ rows }) => rows);
}

/** Tells the caller of each row that it leaves out. */
function distinctRows({ ids, rows, callerOf }: Rows, comparesPayloads: boolean): DistinctRows {
  return new DistinctRows(ids, rows, (row, earlier) => {
    const differs =
      comparesPayloads && !ids.hasDigest(row) && !ids.batch.payload(row).equals(ids.batch.payload(earlier));
    if (differs) ids.addDigest(row);
    else callerOf(row).duplicates++;
    return !differs;
  });
}

function note(gate: Gate, arrivals: readonly Arrival[]): Plan['noted'] {
  let evidence: Evidence | undefined;
  for (const { ids, rows } of arrivals) evidence = gate.noteRows(ids.batch, rows, evidence);
  return { fingerprint: gate.fingerprint, evidence: evidence! };
}

/** A trace appears once for each `now` that its spans came with. */
function groupByTrace(turn: readonly Arrival[]): { arrivals: Arrival[]; isRepeat: boolean }[] {
  const traces: { arrivals: Arrival[]; isRepeat: boolean }[] = [];
  const latest = new Map<string, Arrival[]>();
  for (const arrival of turn) {
    const earlier = latest.get(arrival.name);
    if (earlier && earlier[0]!.caller.now === arrival.caller.now) {
      earlier.push(arrival);
      continue;
    }
    const arrivals = [arrival];
    latest.set(arrival.name, arrivals);
    traces.push({ arrivals, isRepeat: earlier !== undefined });
  }
  return traces;
}

/** Puts the rows of a trace that came in several batches into one, so that they can share blocks. */
class Merger {
  #ids: StoredIds | undefined;

  rowsOf(arrivals: readonly Arrival[]): Rows {
    const first = arrivals[0]!;
    if (arrivals.length === 1 && !first.isRejected)
      return { ids: first.ids, rows: first.rows, callerOf: () => first.caller };
    const needsCopy = arrivals.some(({ ids }) => ids !== first.ids);
    const ids = needsCopy ? (this.#ids ??= new StoredIds(new SpanBatch(), first.ids.isWholeTrace)) : first.ids;
    const rows: number[] = [];
    const callers: Caller[] = [];
    for (const arrival of arrivals) {
      if (arrival.isRejected) continue;
      for (const row of arrival.rows) {
        rows.push(needsCopy ? ids.batch.addFrom(arrival.ids.batch, row) : row);
        callers.push(arrival.caller);
      }
    }
    return { ids, rows, callerOf: (row) => callers[rows.indexOf(row)]! };
  }
}
