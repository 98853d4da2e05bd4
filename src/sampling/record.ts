// What is written into the spans of a kept trace. It travels in the verdict, so that every part gets the same.
import type { Verdict } from '../buffer/gate.js';
import { annotator } from '../formats/annotate.js';
import type { Segment } from '../types.js';
import { withThreshold } from './thresholds.js';

/** It is stored as JSON, so a key keeps its meaning. */
export interface Recorded {
  /** The digits of `th`. */
  threshold?: string | undefined;
  policy?: string | undefined;
  compositePolicy?: string | undefined;
}

export function detailOf(recorded: Recorded): Pick<Verdict, 'detail'> {
  const detail = JSON.stringify(recorded);
  return detail === '{}' ? {} : { detail };
}

export function applyVerdict(segment: Segment, { detail }: Verdict): Segment {
  if (!detail) return segment;
  const { threshold, policy, compositePolicy } = JSON.parse(detail) as Recorded;
  const scopeAttributes = new Map<string, string>();
  if (policy !== undefined) scopeAttributes.set('tailsampling.policy', policy);
  if (compositePolicy !== undefined) scopeAttributes.set('tailsampling.composite_policy', compositePolicy);

  // The spans of a trace mostly have the same state.
  let last: [before: string, after: string] | undefined;
  function traceState(state: string): string {
    if (threshold === undefined) return state;
    if (last?.[0] !== state) last = [state, withThreshold(state, threshold)];
    return last[1];
  }
  const annotate = annotator({ traceState, scopeAttributes });
  return { ...segment, spans: segment.spans.map((span) => ({ ...span, payload: annotate(span.payload) })) };
}
