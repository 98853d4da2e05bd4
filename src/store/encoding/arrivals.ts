// Writes planned spans as lua/lib/arrivals.lua reads them.
import { ByteWriter } from '../../bytes/byte-writer.js';
import { NO_ID, NO_ROW, type SpanBatch } from '../../bytes/span-batch.js';
import type { Limits } from '../store.js';
import { MAX_BLOCK_BYTES, MAX_BLOCK_SPANS, type BlockWriter } from './blocks.js';
import type { Evidence } from './evidence.js';
import { writeMember } from './members.js';
import { WHOLE_TRACE } from './names.js';
import type { StoredIds } from './stored-ids.js';

/** Rows of one batch that are connected to each other. */
export interface Subtree {
  /** The id of their root, of the ancestor that the batch lacks, or of a span of their cycle. A whole trace has none. */
  top: number;
  /** The row of the top, if that is a root. */
  root: number;
  isCycle: boolean;
  rows: number[];
}

export interface TracePlan {
  name: string;
  now: number | undefined;
  ids: StoredIds;
  /** A subtree without rows brings only the evidence. */
  subtrees: Subtree[];
  /** All plans of a call have this from the same gate, or none has. */
  noted: { fingerprint: string; evidence: Evidence } | undefined;
}

export interface Arrivals {
  lists: { traces: unknown[]; subtrees: unknown[]; gate: number[] | undefined; evidence: number[] };
  /** Score, member, ... */
  members: (string | Buffer)[];
}

const SPACE = 0x20;
const WHOLE_TRACE_TOP = ` ${WHOLE_TRACE.top}\0`;

// Encoding is synchronous, so every call starts in these spaces.
const scratch = Buffer.allocUnsafeSlow(1024 * 1024);
const idText = new ByteWriter(16 * 1024);

export function encodeArrivals(plans: readonly TracePlan[], blocks: BlockWriter, limits: Limits): Arrivals {
  const first = plans[0]?.noted;
  const gate = first && [parseInt(first.fingerprint, 16), first.evidence.bits.length, first.evidence.minima.length];
  const lists: Arrivals['lists'] = { traces: [], subtrees: [], gate, evidence: [] };
  const scores: string[] = [];
  const ends: number[] = [];
  const output = new ByteWriter(scratch);

  const addPart = (ids: StoredIds, subtree: Subtree, rows: number[]): void => {
    const { batch } = ids;
    const runs = rows.length > 0 ? cut(batch, rows, MAX_BLOCK_SPANS, MAX_BLOCK_BYTES) : [];
    const [top, root] = [wrappedTop(ids, subtree), rootOf(ids, subtree, rows)];
    lists.subtrees.push(top, wrappedIds(ids, rows), root, rows.length, batch.sizeOf(rows), runs.length);
    for (const run of runs) {
      // As text, because Lua would round the score to 14 digits.
      scores.push(`${batch.endTimes[run[0]!]}`);
      writeMember(ids, run, blocks, output);
      ends.push(output.length);
    }
  };

  for (const { name, now, ids, subtrees, noted } of plans) {
    if (noted) lists.evidence.push(...noted.evidence.bits, ...noted.evidence.minima);
    let partCount = 0;
    let hasCycle = false;
    for (const subtree of subtrees) {
      const rows = inOrderOfEviction(ids, subtree.rows);
      // No script can take a block apart to split a segment, so a subtree over a cap goes as several with one top.
      const parts =
        limits.onOverflow === 'split' ? cut(ids.batch, rows, limits.maxSegmentSpans, limits.maxSegmentBytes) : [rows];
      for (const part of parts) addPart(ids, subtree, part);
      partCount += parts.length;
      hasCycle ||= subtree.isCycle;
    }
    lists.traces.push(name, now ?? false, partCount, hasCycle);
  }
  const members: Arrivals['members'] = [];
  const written = output.bytes === scratch ? Buffer.from(output.written()) : output.bytes;
  for (let i = 0; i < ends.length; i++) members.push(scores[i]!, written.subarray(i === 0 ? 0 : ends[i - 1], ends[i]));
  return { lists, members };
}

/** Sorts in place, as the sorted set does. Rows are few and mostly in order, so each is just moved back to its place. */
function inOrderOfEviction(ids: StoredIds, rows: number[]): number[] {
  const { endTimes } = ids.batch;
  for (let next = 1; next < rows.length; next++) {
    const row = rows[next]!;
    let at = next;
    for (; at > 0 && (endTimes[rows[at - 1]!]! - endTimes[row]! || ids.compare(rows[at - 1]!, row)) > 0; at--) {
      rows[at] = rows[at - 1]!;
    }
    rows[at] = row;
  }
  return rows;
}

function wrappedTop(ids: StoredIds, { top }: Subtree): string {
  if (top === NO_ID) return WHOLE_TRACE_TOP;
  idText.length = 0;
  idText.byte(SPACE);
  ids.writePlain(top, idText);
  idText.byte(0);
  return idText.bytes.toString('utf8', 0, idText.length);
}

function wrappedIds(ids: StoredIds, rows: readonly number[]): string {
  idText.length = 0;
  for (const row of rows) {
    idText.byte(SPACE);
    ids.write(row, idText);
    idText.byte(0);
  }
  return idText.bytes.toString('utf8', 0, idText.length);
}

/** True if these rows of the subtree hold its top as their root, the root's id in a whole trace, and else false. */
function rootOf(ids: StoredIds, { root }: Subtree, rows: readonly number[]): boolean | string {
  if (!ids.isWholeTrace) return root !== NO_ROW && rows.includes(root);
  const last = rows.findLast((row) => ids.parentOf(row) === NO_ID);
  return last !== undefined && ids.text(last);
}

/** Cuts rows into runs within both limits. A span over `maxBytes` is a run by itself. */
export function cut(batch: SpanBatch, rows: number[], maxSpans: number, maxBytes: number): number[][] {
  const runs: number[][] = [];
  let start = 0;
  let bytes = 0;
  for (let i = 0; i < rows.length; i++) {
    const size = batch.payloadSize(rows[i]!);
    if (i > start && (i - start === maxSpans || bytes + size > maxBytes)) {
      runs.push(rows.slice(start, i));
      start = i;
      bytes = 0;
    }
    bytes += size;
  }
  if (start === 0) return [rows];
  runs.push(rows.slice(start));
  return runs;
}
