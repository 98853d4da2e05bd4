import type { Verdict } from '../buffer/gate.js';
import type { NamedRule } from './compile.js';
import type { JudgedTrace, Questions } from './policies/policy.js';
import { detailOf } from './record.js';
import { spellThreshold } from './thresholds.js';

export interface Weighing {
  stopsAtFirstMatch: boolean;
  /** Otherwise `invert_match` only negates. */
  invertedVetoes: boolean;
  maxTraceBytes: number;
  /** Of the policies that keep a trace, the one with the smallest threshold gets it. Otherwise the first does. */
  seeksThreshold: boolean;
  recordsThreshold: boolean;
  recordsPolicy: boolean;
}

/** A trace that is too large is counted under the name of the Collector's setting. */
const TOO_LARGE: Verdict = { decision: 'dropped', policy: 'maximum_trace_size_bytes' };

/**
 * Gives the function that weighs the policies' answers. The first of these that applies decides:
 *
 * 1. A trace that is too large is dropped.
 * 2. So is one that meets a `drop` policy.
 * 3. So is one in which a policy that can veto finds its value.
 * 4. Any other policy that is met keeps it.
 * 5. If there is no such other policy, those that can veto keep it.
 */
export function byPrecedence(
  rules: readonly NamedRule[],
  { stopsAtFirstMatch, invertedVetoes, maxTraceBytes, seeksThreshold, recordsThreshold, recordsPolicy }: Weighing,
): (trace: JudgedTrace, questions: Questions) => Verdict | Promise<void> {
  const vetoes = (rule: NamedRule): boolean => invertedVetoes && rule.isInverted === true;
  const keepers = rules.filter(({ drops }) => !drops);
  const ordered = [...rules.filter(({ drops }) => drops), ...keepers];
  const keptByDefault = keepers.every(vetoes) ? keepers[0]?.name : undefined;

  return (trace, questions) => {
    if (trace.bytes > maxTraceBytes) return TOO_LARGE;
    let policy: string | undefined;
    let compositePolicy: string | undefined;
    let threshold = 0n;
    for (const rule of ordered) {
      if (policy !== undefined && stopsAtFirstMatch) break;
      // A kept trace can still be vetoed or get a smaller threshold, and it still counts against each budget.
      if (policy !== undefined && !vetoes(rule) && threshold === 0n && !rule.spends) continue;
      const answer = rule.test(trace, questions);
      if (answer instanceof Promise) return answer;
      const isMet = answer === true;
      if (rule.drops ? isMet : vetoes(rule) && !isMet) return { decision: 'dropped', policy: rule.name };
      if (!isMet || vetoes(rule)) continue;

      const own = (seeksThreshold && rule.threshold?.(questions)) || 0n;
      if (policy === undefined || own < threshold) [policy, threshold] = [rule.name, own];
      if (recordsPolicy) compositePolicy = rule.subPolicyMet?.(trace, questions) ?? compositePolicy;
    }
    policy ??= keptByDefault;
    if (policy === undefined) return { decision: 'dropped', policy: null };
    const recorded = {
      threshold: recordsThreshold ? spellThreshold(threshold) : undefined,
      ...(recordsPolicy && { policy, compositePolicy }),
    };
    return { decision: 'kept', policy, ...detailOf(recorded) };
  };
}
