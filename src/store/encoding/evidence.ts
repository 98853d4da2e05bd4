// Evidence and verdicts, as scripts take and give them.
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

/** `describe_due` in lua/lib/sampling/settle.lua builds this. */
export type DueRow = [
  spans: number,
  bytes: number,
  ageMs: number,
  isOnlyPart: boolean,
  verdict: string,
  evidence: [fingerprint: number, words: number, ...values: number[]] | false,
];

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

export function toDuePart(ref: string, [spans, bytes, ageMs, isOnlyPart, verdict, merged]: DueRow): DuePart {
  const { projectId, traceId } = parseName(ref);
  const noted = merged && {
    fingerprint: merged[0].toString(16).padStart(8, '0'),
    evidence: { bits: merged.slice(2, 2 + merged[1]), minima: merged.slice(2 + merged[1]) },
  };
  return {
    ref,
    projectId,
    traceId,
    spans,
    bytes,
    ageMs,
    isOnlyPart,
    verdict: fromStoredVerdict(verdict),
    noted: noted || undefined,
  };
}
