// Writes planned spans as lua/lib/arrivals.lua reads them.
import type { ByteWriter } from '../../bytes/byte-writer.js';
import { NO_ID, NO_ROW, type SpanBatch } from '../../bytes/span-batch.js';
import { ArgumentWriter, type Framed } from '../client/resp.js';
import type { Limits } from '../store.js';
import { MAX_BLOCK_BYTES, MAX_BLOCK_SPANS, type BlockWriter } from './blocks.js';
import { type Evidence, writeSummary } from './evidence.js';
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
  /** For the script's request. */
  head: { traces: number; isWhole?: true; gate?: number[] };
  /** The arrivals, each trace's ref, and then score, member, ... */
  args: Framed;
}

/** Rows of one subtree, within the caps of a segment. */
interface Part {
  subtree: Subtree;
  rows: number[];
  bytes: number;
  /** The row of its root or, in a whole trace, of its last. */
  root: number;
  /** The rows of each block. */
  runs: number[][];
}

const SPACE = 0x20;

/** Most members, and most lists of arrivals, have a size of as many digits. */
const [USUAL_MEMBER_BYTES, USUAL_ARRIVALS_BYTES] = [500, 5000];

// Encoding is synchronous, so every call starts in these spaces.
const memberSpace = Buffer.allocUnsafeSlow(1024 * 1024);
const arrivalSpace = Buffer.allocUnsafeSlow(64 * 1024);

export function encodeArrivals(plans: readonly TracePlan[], blocks: BlockWriter, limits: Limits): Arrivals {
  const [arrivals, members] = [new ArgumentWriter(arrivalSpace), new ArgumentWriter(memberSpace)];
  arrivals.begin(USUAL_ARRIVALS_BYTES);
  for (const plan of plans) {
    const parts = partsOf(plan, limits);
    writeArrival(plan, parts, arrivals);
    for (const { runs } of parts) {
      for (const run of runs) {
        // As text, because Lua would round the score to 14 digits.
        members.add(`${plan.ids.batch.endTimes[run[0]!]}`);
        members.begin(USUAL_MEMBER_BYTES);
        writeMember(plan.ids, run, blocks, members);
        members.end();
      }
    }
  }
  arrivals.end();

  for (const { name } of plans) {
    arrivals.begin(name.length);
    arrivals.text(name);
    arrivals.text(' 1');
    arrivals.end();
  }
  const bytes = Buffer.concat([arrivals.written(), members.written()]);
  return { head: headOf(plans), args: { count: arrivals.count + members.count, bytes } };
}

function headOf(plans: readonly TracePlan[]): Arrivals['head'] {
  const head: Arrivals['head'] = { traces: plans.length };
  const noted = plans[0]?.noted;
  if (plans[0]?.ids.isWholeTrace) head.isWhole = true;
  if (noted) head.gate = [parseInt(noted.fingerprint, 16), noted.evidence.bits.length, noted.evidence.minima.length];
  return head;
}

/** No script can take a block apart to split a segment, so a subtree over a cap goes as several with one top. */
function partsOf({ ids, subtrees }: TracePlan, { onOverflow, maxSegmentSpans, maxSegmentBytes }: Limits): Part[] {
  const parts: Part[] = [];
  for (const subtree of subtrees) {
    const sorted = inOrderOfEviction(ids, subtree.rows);
    for (const rows of onOverflow === 'split' ? cut(ids.batch, sorted, maxSegmentSpans, maxSegmentBytes) : [sorted]) {
      parts.push({
        subtree,
        rows,
        bytes: ids.batch.sizeOf(rows),
        root: rootOf(ids, subtree, rows),
        runs: rows.length > 0 ? cut(ids.batch, rows, MAX_BLOCK_SPANS, MAX_BLOCK_BYTES) : [],
      });
    }
  }
  return parts;
}

/** An ARRIVAL, and a SUBTREE for each part. */
function writeArrival({ now, ids, noted }: TracePlan, parts: readonly Part[], out: ByteWriter): void {
  let [spans, bytes, members, hasCycle, root] = [0, 0, 0, false, NO_ROW];
  for (const part of parts) {
    spans += part.rows.length;
    bytes += part.bytes;
    members += part.runs.length;
    hasCycle ||= part.subtree.isCycle;
    if (root === NO_ROW) root = part.root;
  }
  out.float64(now ?? NaN);
  out.byte(Number(hasCycle));
  out.byte(Number(root !== NO_ROW));
  out.uint16(spans);
  out.uint32(bytes);
  out.uint16(members);

  const idsAt = beginSized(out);
  for (const { rows } of parts) {
    for (const row of rows) {
      out.byte(SPACE);
      ids.write(row, out);
      out.byte(0);
    }
  }
  endSized(out, idsAt);
  writeRootId(ids, root, out);
  writeSummary(noted?.evidence, out);

  const subtreesAt = beginSized(out);
  for (const part of parts) writeSubtree(ids, part, out);
  endSized(out, subtreesAt);
}

function writeSubtree(ids: StoredIds, part: Part, out: ByteWriter): void {
  const topAt = beginSized(out);
  out.byte(SPACE);
  if (part.subtree.top === NO_ID) out.text(WHOLE_TRACE.top);
  else ids.writePlain(part.subtree.top, out);
  out.byte(0);
  endSized(out, topAt);

  const { root } = part;
  const isTopRoot = Number(root !== NO_ROW && !ids.isWholeTrace);
  out.uint16(part.rows.length);
  out.uint32(part.bytes);
  out.byte(isTopRoot);
  out.byte(isTopRoot);
  out.uint16(part.runs.length);
  writeRootId(ids, root, out);
}

/** Only a whole trace names its root, since elsewhere that is the top. */
function writeRootId(ids: StoredIds, root: number, out: ByteWriter): void {
  if (root !== NO_ROW && ids.isWholeTrace) ids.write(root, out);
  out.byte(0);
}

/** Leaves room for the size of what follows, and returns where that starts. */
function beginSized(out: ByteWriter): number {
  out.uint32(0);
  return out.length;
}

function endSized(out: ByteWriter, start: number): void {
  out.bytes.writeUInt32BE(out.length - start, start - 4);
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

function rootOf(ids: StoredIds, { root }: Subtree, rows: readonly number[]): number {
  if (!ids.isWholeTrace) return root !== NO_ROW && rows.includes(root) ? root : NO_ROW;
  for (let at = rows.length - 1; at >= 0; at--) if (ids.parentOf(rows[at]!) === NO_ID) return rows[at]!;
  return NO_ROW;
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
