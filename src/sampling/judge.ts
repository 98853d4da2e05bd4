import { viewSpan } from '../formats/view.js';
import type { Outcome } from '../store/scripts/sampling-counts.js';
import type { Segment } from '../types.js';
import type { NamedRule } from './compile.js';
import type { Trace } from './policies/policy.js';

export type Judge = (segment: Segment) => Promise<Outcome>;

export function traceOf(segment: Segment): Trace {
  return { segment, spans: segment.spans.map((span) => viewSpan(span)) };
}

/**
 * Weighs the policies' answers in the Collector's order of precedence:
 *
 * 1. A `drop` policy that is met drops the trace.
 * 2. So does a policy with `invert_match` that finds its value.
 * 3. Any other policy that is met keeps it.
 * 4. If there is no such other policy, those with `invert_match` keep it.
 */
export function createJudge(rules: readonly NamedRule[], stopsAtFirstMatch: boolean): Judge {
  const ordered = [...rules.filter(({ drops }) => drops), ...rules.filter(({ drops }) => !drops)];
  const keepers = rules.filter(({ drops }) => !drops);
  const keptByDefault = keepers.every(({ isInverted }) => isInverted) ? keepers[0]?.name : undefined;

  return async (segment) => {
    const trace = traceOf(segment);
    let keptBy: string | undefined;
    for (const { name, test, drops, isInverted, spends } of ordered) {
      // A kept trace can still be vetoed, and it still counts against each budget.
      if (keptBy !== undefined && (stopsAtFirstMatch || !(isInverted || spends))) continue;
      const answer = test(trace);
      const isMet = typeof answer === 'boolean' ? answer : await answer;
      if (drops ? isMet : isInverted && !isMet) return { decision: 'dropped', policy: name };
      if (isMet && !isInverted) keptBy ??= name;
    }
    keptBy ??= keptByDefault;
    return keptBy === undefined ? { decision: 'dropped', policy: null } : { decision: 'kept', policy: keptBy };
  };
}
