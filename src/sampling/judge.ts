// Policies as two functions: one folds spans into evidence, and the other gives a verdict from it.
import type { Evidence, Verdict } from '../buffer/gate.js';
import { quote } from '../errors.js';
import type { SpanDetails } from '../formats/span-details.js';
import type { Segment } from '../types.js';
import { compilePolicies, type NamedRule, type Policy } from './compile.js';
import { Fields } from './config/fields.js';
import { Notes } from './notes.js';
import type { Context, JudgedTrace } from './policies/policy.js';
import { byPrecedence, type Weighing } from './precedence.js';
import { AskedOnce, type Spend, untilAnswered, WITHOUT_EFFECTS } from './questions.js';
import { applyVerdict } from './record.js';

export type { JudgedTrace, Spend };

export interface PolicyOptions {
  policies: readonly Policy[];
  /** The Collector's `sample_on_first_match`: no policy is asked after the first that keeps a trace. */
  sampleOnFirstMatch?: boolean | undefined;
  /**
   * What a top-level policy with `invert_match` does with a trace that has its value: `'veto'`, the default, drops it
   * whatever the others say, and `'negate'` leaves it to them, as today's Collector does.
   */
  invertMatch?: InvertMatch | undefined;
  /** The Collector's `maximum_trace_size_bytes`: a trace with more is dropped. 0, the default, is no limit. */
  maxTraceBytes?: number | undefined;
  /** Writes OpenTelemetry's sampling threshold into the `tracestate` of each kept span. */
  recordThreshold?: boolean | undefined;
  /** Adds `tailsampling.policy` to the scope of each kept span. */
  recordPolicy?: boolean | undefined;
  /** Every trace is delivered, and counted as the policies decide. No threshold is written. */
  dryRun?: boolean | undefined;
}

export const POLICY_OPTIONS = [
  'policies',
  'sampleOnFirstMatch',
  'invertMatch',
  'maxTraceBytes',
  'recordThreshold',
  'recordPolicy',
  'dryRun',
] as const satisfies (keyof PolicyOptions)[];

export type InvertMatch = 'veto' | 'negate';

export interface Policies {
  /** Eight hex digits that name the tests behind the evidence, in order, and nothing else. */
  fingerprint: string;
  blank(): Evidence;
  /** Adds a span to the evidence. It never throws. */
  note(evidence: Evidence, span: SpanDetails): void;
  /** Synchronous, unless a budget or a user's function is asked. */
  decide(trace: JudgedTrace, spend: Spend): Verdict | Promise<Verdict>;
  /**
   * Whether these late spans of a dropped trace hold what some policy looks for. A policy that is met without any
   * span, such as a budget, does not count. No budget is spent, and no function is asked.
   */
  wouldKeep(trace: JudgedTrace): boolean;
  /** Writes what the verdict has to say into a part of a kept trace. */
  apply(segment: Segment, verdict: Verdict): Segment;
  hasFunctions: boolean;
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
export function compileSampling(
  options: PolicyOptions,
  { notes = new Notes(), warn }: Partial<Pick<Context, 'notes' | 'warn'>> = {},
): Policies {
  const settings = new Fields(options, []);
  const weighing = readWeighing(settings);
  const rules = compilePolicies(settings, notes, {
    recordsThreshold: settings.boolean('recordThreshold', false),
    warn,
  });
  const weigh = byPrecedence(rules, weighing);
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
    apply: applyVerdict,
    hasFunctions: rules.some(({ isCustom }) => isCustom),
    each: rules.map(alone),
  };
}

function readWeighing(settings: Fields): Weighing {
  const invertMatch = settings.text('invertMatch', 'veto');
  if (invertMatch !== 'veto' && invertMatch !== 'negate') {
    throw settings.error('invertMatch', `must be "veto" or "negate", but is ${quote(invertMatch)}.`);
  }
  const asksThreshold = settings.boolean('recordThreshold', false);
  const recordsPolicy = settings.boolean('recordPolicy', false);
  return {
    stopsAtFirstMatch: settings.boolean('sampleOnFirstMatch', false),
    invertedVetoes: invertMatch === 'veto',
    maxTraceBytes: settings.count('maxTraceBytes', 0) || Infinity,
    seeksThreshold: asksThreshold || recordsPolicy,
    // A back end would scale up counts that are whole already.
    recordsThreshold: !settings.boolean('dryRun', false) && asksThreshold,
    recordsPolicy,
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
