// Evidence and verdicts, as scripts take and give them.
import { ByteReader } from '../../bytes/byte-reader.js';
import type { ByteWriter } from '../../bytes/byte-writer.js';
import { fromStoredId, parseName, toStoredId } from './names.js';

/**
 * A summary of some spans of one trace. Two merge in any order and grouping, and a repeat changes nothing. All evidence
 * of one gate has the same lengths.
 */
export interface Evidence {
  /** Words of 32 bits, merged by OR. */
  bits: number[];
  /** Merged by taking the least at each place, starting from Infinity. Never NaN. A maximum is kept negated. */
  minima: number[];
}

export interface Verdict {
  decision: 'kept' | 'dropped';
  /** The policy that decided. Null for a trace that no policy kept, and for one that was kept without being judged. */
  policy: string | null;
  /** What the gate wants back with each part of the trace. Traces share a stored verdict, so it has few values. */
  detail?: string | undefined;
  /** The trace is delivered whatever the decision. */
  isDryRun?: boolean;
}

/** Nobody could see the whole trace, so it is kept. */
export const UNJUDGED: Verdict = { decision: 'kept', policy: null };

export function isDelivered({ decision, isDryRun }: Verdict): boolean {
  return decision === 'kept' || isDryRun === true;
}

/** A sign, the detail, a space and the policy. The sign is + for kept, - for dropped and ~ for dropped in a dry run. */
export function toStoredVerdict({ decision, policy, detail = '', isDryRun }: Verdict): string {
  return `${decision === 'kept' ? '+' : isDryRun ? '~' : '-'}${toStoredId(detail)} ${policy ?? ''}`;
}

export function fromStoredVerdict(stored: string | undefined): Verdict | undefined {
  if (!stored) return undefined;
  const spaceAt = stored.indexOf(' ');
  return {
    decision: stored[0] === '+' ? 'kept' : 'dropped',
    policy: stored.slice(spaceAt + 1) || null,
    detail: fromStoredId(stored.slice(1, spaceAt)) || undefined,
    isDryRun: stored[0] === '~',
  };
}

/** A part that is due, with what Redis knows of its whole trace. */
export interface DuePart {
  ref: string;
  projectId: string;
  traceId: string;
  /** Of all parts. The two counts are right only beside evidence. */
  spans: number;
  bytes: number;
  /** Since the trace's first span. */
  ageMs: number;
  /** Redis holds no other part of the trace. */
  isOnlyPart: boolean;
  verdict: Verdict | undefined;
  /** Absent unless one gate has noted every span. */
  noted: { fingerprint: string; evidence: Evidence } | undefined;
}

export function writeSummary(evidence: Evidence | undefined, out: ByteWriter): void {
  if (!evidence) return out.uint16(0);
  out.uint16(4 * evidence.bits.length + 8 * evidence.minima.length);
  for (const word of evidence.bits) out.uint32(word >>> 0);
  for (const minimum of evidence.minima) out.float64(minimum);
}

/** Reads what `describe_due` in lua/lib/sampling/due.lua wrote, back to back. */
export function readDueParts(bytes: Buffer): DuePart[] {
  const parts: DuePart[] = [];
  for (const from = new ByteReader(bytes); !from.isAtEnd;) {
    const [spans, size, ageMs, isOnlyPart] = [from.float64(), from.float64(), from.float64(), from.byte() > 0];
    const [ref, verdict, noted] = [from.sizedText(), fromStoredVerdict(from.sizedText()), mergeSummaries(from)];
    const { projectId, traceId } = parseName(ref);
    parts.push({ ref, projectId, traceId, spans, bytes: size, ageMs: Math.max(ageMs, 0), isOnlyPart, verdict, noted });
  }
  return parts;
}

/** Reads the size of some evidence, and then what lua/lib/sampling/evidence.lua describes. Damage counts as missing. */
function mergeSummaries(from: ByteReader): DuePart['noted'] {
  const size = from.uint32();
  const end = from.at + size;
  const [fingerprint, words, minima] = size < 8 ? [0, 0, 0] : [from.uint32(), from.uint16(), from.uint16()];
  if (size < 8 || (size - 8) % (4 * words + 8 * minima || Infinity) !== 0) {
    from.at = end;
    return undefined;
  }
  const evidence = { bits: Array<number>(words).fill(0), minima: Array<number>(minima).fill(Infinity) };
  while (from.at < end) {
    for (let i = 0; i < words; i++) evidence.bits[i] = (evidence.bits[i]! | from.uint32()) >>> 0;
    for (let i = 0; i < minima; i++) evidence.minima[i] = Math.min(evidence.minima[i]!, from.float64());
  }
  return { fingerprint: fingerprint.toString(16).padStart(8, '0'), evidence };
}
