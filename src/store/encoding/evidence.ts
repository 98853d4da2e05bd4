// Evidence and verdicts, as scripts take and give them.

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
  detail?: string;
}
