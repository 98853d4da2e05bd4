// The policies that there are: their shape, which is the Collector's, and the way from that shape to rules.
import { quote } from '../errors.js';
import { Fields, type Path, SettingError } from './config/fields.js';
import type { Notes } from './notes.js';
import { alwaysSample } from './policies/always-sample.js';
import { and } from './policies/and.js';
import { booleanAttribute, type BooleanAttributeSettings } from './policies/boolean-attribute.js';
import { composite, type CompositeSettings } from './policies/composite.js';
import { drop } from './policies/drop.js';
import { functionRule } from './policies/function.js';
import { latency, type LatencySettings } from './policies/latency.js';
import {
  bytesLimiting,
  type BytesLimitingSettings,
  rateLimiting,
  type RateLimitingSettings,
} from './policies/limiting.js';
import { not } from './policies/not.js';
import { numericAttribute, type NumericAttributeSettings } from './policies/numeric-attribute.js';
import { ottlCondition, type OttlConditionSettings } from './policies/ottl-condition.js';
import type { Compile, Context, PolicyFunction, Rule } from './policies/policy.js';
import { probabilistic, type ProbabilisticSettings } from './policies/probabilistic.js';
import { spanCount, type SpanCountSettings } from './policies/span-count.js';
import { statusCode, type StatusCodeSettings } from './policies/status-code.js';
import { stringAttribute, type StringAttributeSettings } from './policies/string-attribute.js';
import { traceFlags } from './policies/trace-flags.js';
import { traceState, type TraceStateSettings } from './policies/trace-state.js';

type Condition =
  | { type: 'always_sample' }
  | { type: 'latency'; latency: LatencySettings }
  | { type: 'status_code'; status_code: StatusCodeSettings }
  | { type: 'probabilistic'; probabilistic: ProbabilisticSettings }
  | { type: 'string_attribute'; string_attribute: StringAttributeSettings }
  | { type: 'numeric_attribute'; numeric_attribute: NumericAttributeSettings }
  | { type: 'boolean_attribute'; boolean_attribute: BooleanAttributeSettings }
  | { type: 'span_count'; span_count: SpanCountSettings }
  | { type: 'trace_state'; trace_state: TraceStateSettings }
  | { type: 'rate_limiting'; rate_limiting: RateLimitingSettings }
  | { type: 'bytes_limiting'; bytes_limiting: BytesLimitingSettings }
  | { type: 'trace_flags' }
  | { type: 'ottl_condition'; ottl_condition: OttlConditionSettings }
  | { type: 'not'; not: { not_sub_policy: SubPolicy } }
  | { type: 'and'; and: { and_sub_policy: readonly SubPolicy[] } }
  | { type: 'function'; function: PolicyFunction };

/** A policy inside another. */
export type SubPolicy = (Condition & { name?: string }) | PolicyFunction;

type OnlyAtTop =
  | { type: 'drop'; drop: { drop_sub_policy: readonly SubPolicy[] } }
  | { type: 'composite'; composite: CompositeSettings<SubPolicy> };

/** A policy, counted under its name. A bare function is counted under its own, or else its place in the list. */
export type Policy = ((Condition | OnlyAtTop) & { name: string }) | PolicyFunction;

export interface NamedRule extends Rule {
  name: string;
  /** A trace that meets it is dropped. */
  drops: boolean;
  /** Where it, or a policy inside it, has the settings of a type other than its own. */
  unusedBlocks: Path[];
}

/** What a top-level policy and those inside it share while they are compiled. */
type Shared = Pick<Context, 'notes' | 'recordsThreshold' | 'warn'> & Pick<NamedRule, 'unusedBlocks'>;

const TYPES: Readonly<Record<string, Compile>> = {
  always_sample: alwaysSample,
  latency,
  status_code: statusCode,
  probabilistic,
  string_attribute: stringAttribute,
  numeric_attribute: numericAttribute,
  boolean_attribute: booleanAttribute,
  span_count: spanCount,
  trace_state: traceState,
  rate_limiting: rateLimiting,
  bytes_limiting: bytesLimiting,
  trace_flags: traceFlags,
  ottl_condition: ottlCondition,
  and,
  not,
  drop,
  composite,
};
const WITHOUT_SETTINGS = ['always_sample', 'trace_flags'];
const ONLY_AT_TOP = ['drop', 'composite'];

const MAX_DEPTH = 8;

/** Checks and compiles the `policies` of a map of settings. */
export function compilePolicies(
  settings: Fields,
  notes: Notes,
  { recordsThreshold = false, warn }: Partial<Shared> = {},
): NamedRule[] {
  const names = new Set<string>();
  return settings.list('policies', (policy, path) => {
    const fields = typeof policy === 'function' ? undefined : new Fields(policy, path);
    const name = fields ? fields.text('name') : (policy as PolicyFunction).name || `policies[${names.size}]`;
    if (names.has(name)) throw new SettingError([...path, 'name'], `is ${quote(name)}, as that of an earlier policy.`);
    names.add(name);
    const unusedBlocks: Path[] = [];
    const rule = compilePolicy(policy, path, [name], { notes, recordsThreshold, warn, unusedBlocks });
    return { ...rule, name, drops: fields?.get('type') === 'drop', unusedBlocks };
  });
}

/** `lineage` is the top-level policy's name, then the place of each sub-policy on the way to this one. */
function compilePolicy(policy: unknown, path: Path, lineage: Path, shared: Shared): Rule {
  if (typeof policy === 'function') return functionRule(policy as PolicyFunction);
  if (lineage.length > MAX_DEPTH) throw new SettingError(path, `is nested more than ${MAX_DEPTH} policies deep.`);
  const fields = new Fields(policy, path);
  const type = fields.text('type');
  const block = fields.get(type);
  const isFunction = type === 'function' && typeof block === 'function';
  if (!isFunction && !Object.hasOwn(TYPES, type)) {
    throw fields.error('type', `is ${quote(type)}, which is not supported. Use ${Object.keys(TYPES).join(', ')}.`);
  }
  if (ONLY_AT_TOP.includes(type) && lineage.length > 1) {
    throw fields.error('type', `cannot be "${type}" inside another policy.`);
  }
  const unused = Object.keys(TYPES).filter((other) => other !== type && Object.hasOwn(policy as object, other));
  fields.only('name', 'type', type, ...unused);
  shared.unusedBlocks.push(...unused.filter((other) => fields.has(other)).map((other) => [...path, other]));
  if (isFunction) return functionRule(block as PolicyFunction);

  return TYPES[type]!(new Fields(block ?? (WITHOUT_SETTINGS.includes(type) ? {} : undefined), [...path, type]), {
    id: JSON.stringify(lineage),
    ...shared,
    compileSubPolicy: (sub, subPath) => compilePolicy(sub, subPath, [...lineage, subPath.at(-1)!], shared),
  });
}
