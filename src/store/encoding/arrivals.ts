// Writes planned spans as lua/lib/arrivals.lua reads them.
import { MAX_BLOCK_BYTES, MAX_BLOCK_SPANS, type BlockWriter } from './blocks.js';
import { ByteWriter } from '../../bytes/byte-writer.js';
import type { Evidence } from './evidence.js';
import { writeMember, type StorableSpan } from './members.js';
import { compareIds, WHOLE_TRACE } from './names.js';
import type { Limits } from '../store.js';

/** Spans of one batch that are connected to each other. */
export interface Subtree<Span = StorableSpan> {
  /** The stored id of their root, of the ancestor that the batch lacks, or of a span of their cycle. */
  top: string;
  hasRoot: boolean;
  isCycle: boolean;
  spans: Span[];
}

export interface TracePlan<Span = StorableSpan> {
  name: string;
  now: number | undefined;
  /** A subtree without spans brings only the evidence. */
  subtrees: Subtree<Span>[];
  /** All plans of a call have this from the same gate, or none has. */
  noted: { fingerprint: string; evidence: Evidence } | undefined;
}

export interface Arrivals {
  lists: { traces: unknown[]; subtrees: unknown[]; gate: number[] | undefined; evidence: number[] };
  /** Score, member, ... */
  members: (string | Buffer)[];
}

/** Encoding is synchronous, so every call starts in this space. */
const scratch = Buffer.allocUnsafeSlow(1024 * 1024);

export function encodeArrivals(plans: readonly TracePlan[], blocks: BlockWriter, limits: Limits): Arrivals {
  const first = plans[0]?.noted;
  const gate = first && [parseInt(first.fingerprint, 16), first.evidence.bits.length, first.evidence.minima.length];
  const lists: Arrivals['lists'] = { traces: [], subtrees: [], gate, evidence: [] };
  const scores: string[] = [];
  const ends: number[] = [];
  const output = new ByteWriter(scratch);

  const addPiece = (subtree: Subtree, spans: StorableSpan[]): void => {
    let ids = '';
    let bytes = 0;
    for (const span of spans) {
      ids += ` ${span.storedId}\0`;
      bytes += span.bytes;
    }
    const runs = spans.length > 0 ? cut(spans, MAX_BLOCK_SPANS, MAX_BLOCK_BYTES) : [];
    lists.subtrees.push(` ${subtree.top}\0`, ids, rootOf(subtree, spans), spans.length, bytes, runs.length);
    for (const run of runs) {
      // As text, because Lua would round the score to 14 digits.
      scores.push(`${run[0]!.endTimestampPrecise}`);
      writeMember(run, blocks, output);
      ends.push(output.length);
    }
  };

  for (const { name, now, subtrees, noted } of plans) {
    if (noted) lists.evidence.push(...noted.evidence.bits, ...noted.evidence.minima);
    let pieceCount = 0;
    let hasCycle = false;
    for (const subtree of subtrees) {
      const spans = subtree.spans.length > 1 ? subtree.spans.sort(inOrderOfEviction) : subtree.spans;
      // No script can take a block apart to split a segment, so a subtree over a cap goes as several with one top.
      const pieces =
        limits.onOverflow === 'split' ? cut(spans, limits.maxSegmentSpans, limits.maxSegmentBytes) : [spans];
      for (const piece of pieces) addPiece(subtree, piece);
      pieceCount += pieces.length;
      hasCycle ||= subtree.isCycle;
    }
    lists.traces.push(name, now ?? false, pieceCount, hasCycle);
  }
  const members: Arrivals['members'] = [];
  const written = output.bytes === scratch ? Buffer.from(output.written()) : output.bytes;
  for (const [i, end] of ends.entries()) members.push(scores[i]!, written.subarray(ends[i - 1] ?? 0, end));
  return { lists, members };
}

/** The order of the sorted set. In a whole trace, only the stored id tells one span id in two projects apart. */
function inOrderOfEviction(a: StorableSpan, b: StorableSpan): number {
  return a.endTimestampPrecise - b.endTimestampPrecise || compareIds(a.storedId, b.storedId);
}

/** True if these spans of the subtree hold its top as their root, the root's id in a whole trace, and else false. */
function rootOf({ top, hasRoot, spans: all }: Subtree, spans: StorableSpan[]): boolean | string {
  if (top === WHOLE_TRACE.top) return spans.findLast(({ parentSpanId }) => parentSpanId === null)?.storedId ?? false;
  return hasRoot && (spans === all || spans.some(({ storedId }) => storedId === top));
}

/** Cuts spans into runs within both limits. A span over `maxBytes` is a run by itself. */
function cut(spans: StorableSpan[], maxSpans: number, maxBytes: number): StorableSpan[][] {
  const runs: StorableSpan[][] = [];
  let start = 0;
  let bytes = 0;
  for (let i = 0; i < spans.length; i++) {
    if (i > start && (i - start === maxSpans || bytes + spans[i]!.bytes > maxBytes)) {
      runs.push(spans.slice(start, i));
      start = i;
      bytes = 0;
    }
    bytes += spans[i]!.bytes;
  }
  runs.push(start === 0 ? spans : spans.slice(start));
  return runs;
}
