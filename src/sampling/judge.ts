// Policies as two functions: one folds spans into evidence, and the other gives a verdict from it.
import type { Evidence, Verdict } from '../buffer/gate.js';
import type { SpanView } from '../formats/view.js';
import type { Segment } from '../types.js';
import { compilePolicies, type NamedRule, type Policy } from './compile.js';
import { Fields } from './config/fields.js';
import { Notes } from './notes.js';
import type { JudgedTrace, Questions } from './policies/policy.js';
import { AskedOnce, type Spend, untilAnswered, WITHOUT_EFFECTS } from './questions.js';

export type { JudgedTrace, Spend };

export interface PolicyOptions {
  policies: readonly Policy[];
  /** The Collector's `sample_on_first_match`: no policy is asked after the first that keeps a trace. */
  sampleOnFirstMatch?: boolean | undefined;
}

export const POLICY_OPTIONS = ['policies', 'sampleOnFirstMatch'] as const satisfies (keyof PolicyOptions)[];

export interface Policies {
  /** Eight hex digits that name the tests behind the evidence, in order, and nothing else. */
  fingerprint: string;
  blank(): Evidence;
  /** Adds a span to the evidence. It never throws. */
  note(evidence: Evidence, span: SpanView): void;
  /** Synchronous, unless a budget or a user's function is asked. */
  decide(trace: JudgedTrace, spend: Spend): Verdict | Promise<Verdict>;
  /**
   * Whether these late spans of a dropped trace hold what some policy looks for. A policy that is met without any
   * span, such as a budget, does not count. No budget is spent, and no function is asked.
   */
  wouldKeep(trace: JudgedTrace): boolean;
  /** Writes what the verdict has to say into a part of a kept trace. */
  apply?: (segment: Segment, verdict: Verdict) => Segment;
  hasFunctions: boolean;
  hasBudgets: boolean;
  /** Each top-level policy by itself. */
  each: readonly LonePolicy[];
}

export interface LonePolicy {
  name: string;
  drops: boolean;
  matches(trace: JudgedTrace, spend: Spend): boolean | Promise<boolean>;
}

/**
 * Keys of `options` other than `POLICY_OPTIONS` are the caller's to check. `notes` may hold what the caller needs.
 *
 * @throws InvalidOptionError for a bad policy
 */
export function compileSampling(options: PolicyOptions, notes = new Notes()): Policies {
  const settings = new Fields(options, []);
  const rules = compilePolicies(settings, notes);
  const weigh = byPrecedence(rules, settings.boolean('sampleOnFirstMatch', false));
  const isMet = (rule: NamedRule, trace: JudgedTrace): boolean => rule.test(trace, WITHOUT_EFFECTS) === true;

  return {
    fingerprint: notes.fingerprint(),
    blank: () => notes.blank(),
    note: (evidence, span) => notes.note(evidence, span),
    decide(trace, spend) {
      const questions = new AskedOnce(trace, spend);
      return untilAnswered(() => weigh(trace, questions));
    },
    wouldKeep(trace) {
      if ((weigh(trace, WITHOUT_EFFECTS) as Verdict).decision === 'dropped') return false;
      const empty = { ...trace, spans: 0, bytes: 0, evidence: notes.blank() };
      return rules.some((rule) => !rule.drops && isMet(rule, trace) && !isMet(rule, empty));
    },
    hasFunctions: rules.some(({ isCustom }) => isCustom),
    hasBudgets: rules.some(({ spends }) => spends),
    each: rules.map(alone),
  };
}

function alone(rule: NamedRule): LonePolicy {
  function matches(trace: JudgedTrace, spend: Spend): boolean | Promise<boolean> {
    const questions = new AskedOnce(trace, spend);
    return untilAnswered(() => {
      const answer = rule.test(trace, questions);
      return answer !== 'error' && answer;
    });
  }
  return { name: rule.name, drops: rule.drops, matches };
}

/**
 * Weighs the policies' answers in the Collector's order of precedence:
 *
 * 1. A `drop` policy that is met drops the trace.
 * 2. So does a policy with `invert_match` that finds its value.
 * 3. Any other policy that is met keeps it.
 * 4. If there is no such other policy, those with `invert_match` keep it.
 */
function byPrecedence(
  rules: readonly NamedRule[],
  stopsAtFirstMatch: boolean,
): (trace: JudgedTrace, questions: Questions) => Verdict | Promise<void> {
  const keepers = rules.filter(({ drops }) => !drops);
  const ordered = [...rules.filter(({ drops }) => drops), ...keepers];
  const keptByDefault = keepers.every(({ isInverted }) => isInverted) ? keepers[0]?.name : undefined;

  return (trace, questions) => {
    let keptBy: string | undefined;
    for (const rule of ordered) {
      const { name, drops, isInverted, spends } = rule;
      // A kept trace can still be vetoed, and it still counts against each budget.
      if (keptBy !== undefined && (stopsAtFirstMatch || !(isInverted || spends))) continue;
      const answer = rule.test(trace, questions);
      if (answer instanceof Promise) return answer;
      const isMet = answer === true;
      if (drops ? isMet : isInverted && !isMet) return { decision: 'dropped', policy: name };
      if (isMet && !isInverted) keptBy ??= name;
    }
    keptBy ??= keptByDefault;
    return keptBy === undefined ? { decision: 'dropped', policy: null } : { decision: 'kept', policy: keptBy };
  };
}
