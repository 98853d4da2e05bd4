// What every policy works on, and what it is compiled to.
import type { Evidence } from '../../buffer/gate.js';
import type { SpanDetails, TypedValue } from '../../formats/span-details.js';
import type { SpanView } from '../../formats/view.js';
import type { Budget, Charge } from '../../store/scripts/budgets.js';
import type { Segment } from '../../types.js';
import { Fields, type Path } from '../config/fields.js';
import type { Notes } from '../notes.js';

/** A trace, as a user's function sees it. */
export interface Trace {
  /** The delivery, with the spans of any other parts of the trace that Redis holds. */
  segment: Segment;
  /** A view of each of `segment.spans`. */
  spans: readonly SpanView[];
}

/** A trace, as the other policies see it. */
export interface JudgedTrace {
  traceId: string;
  /** Evicted ones too. */
  spans: number;
  /** Of whole payloads. */
  bytes: number;
  evidence: Evidence;
  /** Called only for a user's function, and at most once for a verdict. */
  read(): Promise<Trace>;
}

/** Says whether a trace meets the policy. If it throws, the trace stays undecided and is retried. */
export type PolicyFunction = (trace: Trace) => boolean | Promise<boolean>;

/**
 * Whether a trace meets a policy. An answer that is not a boolean passes up through every policy around it:
 * - `'error'` leaves the top-level policy without a say;
 * - a promise means that the answer is on its way. The policies are asked again when it resolves.
 */
export type Answer = boolean | 'error' | Promise<void>;

/** What a policy cannot tell from the evidence. Asked the same thing again for one verdict, it does not act again. */
export interface Questions {
  spend(budget: Budget, charge: Charge): Answer;
  /** What a budget held before it granted this trace's charge. */
  levelOf(budget: Budget): number;
  call(policy: PolicyFunction): Answer;
}

/** A compiled policy. */
export interface Rule {
  test(trace: JudgedTrace, questions: Questions): Answer;
  /** For a trace that meets it: the randomness below which it would not have. Default 0. */
  threshold?: (questions: Questions) => bigint;
  /** Of `composite`: the sub-policy that decides. */
  subPolicyMet?: (trace: JudgedTrace, questions: Questions) => string | undefined;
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
  notes: Notes;
  recordsThreshold: boolean;
  warn: ((message: string) => void) | undefined;
  compileSubPolicy: (policy: unknown, path: Path) => Rule;
}

/** Checks the block of settings that is named after a policy's type, and compiles it. */
export type Compile = (settings: Fields, context: Context) => Rule;

/** The rule that some span passes a test. */
export function spanRule(notes: Notes, name: readonly unknown[], test: (span: SpanDetails) => boolean): Rule {
  const isFound = notes.some(name, test);
  return { test: ({ evidence }) => isFound(evidence) };
}

/** The rule that some span or its resource has a matching value under `key` or, with `invert_match`, that none has. */
export function attributeRule(
  settings: Fields,
  notes: Notes,
  name: readonly unknown[],
  matches: (value: TypedValue | undefined) => boolean,
): Rule {
  const key = settings.text('key');
  const isInverted = settings.boolean('invert_match', false);
  const isFound = notes.some(
    ['attribute', key, ...name],
    (span) => matches(span.attribute(key)) || matches(span.resource.attribute(key)),
  );
  return { isInverted, test: ({ evidence }) => isFound(evidence) !== isInverted };
}

/** A rule that is made of others. */
export function ruleOver(rules: readonly Rule[], test: Rule['test']): Rule {
  return { test, spends: rules.some(({ spends }) => spends), isCustom: rules.some(({ isCustom }) => isCustom) };
}

/** Reads a list that may be empty or absent. */
export function optionalList<Item>(
  settings: Fields,
  key: string,
  readItem: (item: unknown, path: Path) => Item,
): Item[] {
  const items = settings.get(key) ?? [];
  return Array.isArray(items) && items.length === 0 ? [] : settings.list(key, readItem);
}

/** Reads a list of texts as the Collector does: it may be empty, have empty items, or be one text with commas. */
export function readValues(settings: Fields, key: string): string[] {
  const given = settings.get(key);
  const items = typeof given === 'string' ? given.split(',') : given;
  if (!Array.isArray(items)) return settings.texts(key);
  return items.length === 0
    ? []
    : new Fields({ [key]: items.map((item: unknown) => item ?? '') }, settings.path).texts(key);
}

/** Reads a lower bound and an upper one, of which 0 or none means no bound. */
export function readRange(settings: Fields, lowerKey: string, upperKey: string): [lower: number, upper: number] {
  settings.only(lowerKey, upperKey);
  const upper = Math.floor(settings.amount(upperKey, 0)) || Infinity;
  const lower = Math.floor(settings.amount(lowerKey, settings.has(upperKey) ? 0 : undefined));
  if (upper < lower) throw settings.error(upperKey, `is below ${lowerKey}, so no trace could match.`);
  return [lower, upper];
}
