// What the core knows of sampling: a gate notes evidence as spans arrive, and gives a verdict when their trace is due.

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
  /** The policy that decided. Null for a trace that no policy kept. */
  policy: string | null;
  /** What the gate wants back with each part of the trace. Traces share a stored verdict, so it has few values. */
  detail?: string;
}
