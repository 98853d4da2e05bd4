// What every policy works on, and what it is compiled to.
import type { AttributeValue, SpanView } from '../../formats/view.js';
import type { Budget } from '../../store/scripts/budgets.js';
import type { Segment } from '../../types.js';
import type { Fields, Path } from '../config/fields.js';

/** A trace, as a policy sees it. */
export interface Trace {
  /** The delivery, with the spans of any other parts of the trace that Redis holds. */
  segment: Segment;
  /** A view of each of `segment.spans`. */
  spans: readonly SpanView[];
}

/** Whether a trace meets a policy. Only budgets and users' functions make it wait. */
export type Test = (trace: Trace) => boolean | Promise<boolean>;

/** Takes a trace's spans from a budget, if it has room for them. */
export type Spend = (budget: Budget, trace: Trace) => boolean | Promise<boolean>;

/** A compiled policy. */
export interface Rule {
  test: Test;
  /** It has `invert_match`. `test` is inverted already, but a top-level policy also ranks differently. */
  isInverted?: boolean;
  /** It takes from a budget. */
  spends?: boolean;
  /** It runs a user's function. */
  isCustom?: boolean;
}

export interface Context {
  /** Names the policy's place, the same in every process. */
  id: string;
  spend: Spend;
  compileSubPolicy: (policy: unknown, path: Path) => Rule;
}

/** Checks the block of settings that is named after a policy's type, and compiles it. */
export type Compile = (settings: Fields, context: Context) => Rule;

/** The rule that some span or its resource has a matching value under `key` or, with `invert_match`, that none has. */
export function attributeRule(settings: Fields, matches: (value: AttributeValue | undefined) => boolean): Rule {
  const key = settings.text('key');
  const isInverted = settings.boolean('invert_match', false);
  const hasMatch = (span: SpanView): boolean => matches(span.attribute(key)) || matches(span.resourceAttribute(key));
  return { isInverted, test: ({ spans }) => spans.some(hasMatch) !== isInverted };
}

/** Reads a lower bound and an upper one, of which 0 or none means no bound. */
export function readRange(settings: Fields, lowerKey: string, upperKey: string): [lower: number, upper: number] {
  settings.only(lowerKey, upperKey);
  const upper = settings.count(upperKey, 0) || Infinity;
  const lower = settings.count(lowerKey, settings.has(upperKey) ? 0 : undefined);
  if (upper < lower) throw settings.error(upperKey, `is below ${lowerKey}, so no trace could match.`);
  return [lower, upper];
}
