import { InvalidInputError, quote } from '../../errors.js';
import { compilePolicies, type NamedRule, type Policy } from '../compile.js';
import type { InvertMatch } from '../judge.js';
import { Notes } from '../notes.js';
import { textOfFile } from './document.js';
import { readDurationMs } from './duration.js';
import { Fields, type Notice, type Path, SettingError } from './fields.js';
import { fillSettings } from './fill.js';
import { locateBlock } from './locate.js';
import { noticesOfPipelines, useOf } from './pipelines.js';
import { type Environment, Variables } from './variables.js';

export interface SamplingConfig {
  /** The options of `sampleTraces`. */
  sampling: { policies: Policy[]; sampleOnFirstMatch: boolean; maxTraceBytes?: number; invertMatch?: InvertMatch };
  /** The options of `SpansBuffer` that `decision_wait` stands for. */
  timeouts: { rootTimeoutMs?: number; timeoutMs?: number };
  /** A line for each thing in the file that works differently here, or not at all. */
  notices: string[];
}

export interface SamplingConfigOptions {
  /** The file's name in messages. */
  name?: string | undefined;
  /** The values of `${env:NAME}`. Default `process.env`. */
  env?: Environment | undefined;
  /** Passed on in `sampling`. With it, no notice tells of the choice. */
  invertMatch?: InvertMatch | undefined;
}

const KEYS = [
  'policies',
  'decision_wait',
  'decision_wait_after_root_received',
  'sample_on_first_match',
  'maximum_trace_size_bytes',
];

/** What a Collector does when no pipeline has its sampler. */
const KEEP_ALL: Policy = { name: 'in no pipeline', type: 'always_sample' };

const IN_REDIS = 'traces wait in Redis, which bounds them by its maxmemory';
/** The Collector's settings that have no meaning here, and why. */
const IGNORED: Readonly<Record<string, string>> = {
  num_traces: IN_REDIS,
  expected_new_traces_per_sec: IN_REDIS,
  tail_storage: IN_REDIS,
  num_shards: 'the buffer has shards of its own, and a budget is never divided among them',
  block_on_overflow: 'when Redis is full, senders are told to retry',
  decision_cache: 'every decision is remembered in Redis',
  drop_pending_traces_on_shutdown: 'traces stay in Redis for the next process',
  sampling_strategy:
    'a trace is always judged whole, as under trace-complete. Under span-ingest a Collector decides at the first ' +
    'spans that match, and may keep a trace that its later spans would drop here',
};

/**
 * Reads YAML or JSON: an OpenTelemetry Collector's configuration, its `tail_sampling` block, or a list of policies.
 * The configuration may lie inside Helm values or Kubernetes resources.
 *
 * @throws InvalidInputError naming the first fault, with its line and column
 */
export async function readSamplingConfig(
  input: Uint8Array | string,
  { name = 'sampling', env = process.env, invertMatch }: SamplingConfigOptions = {},
): Promise<SamplingConfig> {
  const yaml = await import('yaml');
  const block = locateBlock(yaml, textOfFile(input, name), name);
  try {
    const [filled, doubts] = fillSettings(block.settings, block.path, new Variables(yaml, env));
    const settings = new Fields(filled, block.path).only(...KEYS, ...Object.keys(IGNORED));
    const rules = compilePolicies(settings, new Notes());
    const maxTraceBytes = settings.count('maximum_trace_size_bytes', 0);
    const chosen = {
      policies: settings.get('policies') as Policy[],
      sampleOnFirstMatch: settings.boolean('sample_on_first_match', false),
      ...(maxTraceBytes > 0 && { maxTraceBytes }),
      ...(invertMatch && { invertMatch }),
    };
    const notices = [
      ...noticesOfPipelines(block),
      ...noticesOfIgnored(settings),
      ...doubts,
      ...rules.flatMap(noticesOfUnusedBlocks),
      ...(invertMatch ? [] : noticesOfInverted(rules, settings.path)),
    ];
    return {
      sampling: useOf(block) === 'unused' ? { policies: [KEEP_ALL], sampleOnFirstMatch: false } : chosen,
      timeouts: timeoutsOf(settings),
      notices: notices.map(([path, text]) => `${block.placeOf(path)}: ${text}`),
    };
  } catch (error) {
    throw error instanceof SettingError
      ? new InvalidInputError(`${block.placeOf(error.path)}: ${error.message}`)
      : error;
  }
}

function timeoutsOf(settings: Fields): SamplingConfig['timeouts'] {
  const timeoutMs = readDurationMs(settings, 'decision_wait');
  // To the Collector, 0 means that a root makes no difference.
  const afterRootMs = readDurationMs(settings, 'decision_wait_after_root_received') || Infinity;
  const rootTimeoutMs = Math.min(afterRootMs, timeoutMs ?? Infinity);
  return { ...(timeoutMs !== undefined && { timeoutMs }), ...(rootTimeoutMs < Infinity && { rootTimeoutMs }) };
}

function noticesOfIgnored(settings: Fields): Notice[] {
  return Object.entries(IGNORED)
    .filter(([key]) => settings.has(key) && settings.get(key) !== 'trace-complete')
    .map(([key, reason]) => [[...settings.path, key], `${key} is ignored: ${reason}.`]);
}

function noticesOfUnusedBlocks({ name, unusedBlocks }: NamedRule): Notice[] {
  const advice = 'Only the block that "type" names is read. To ask for both, use an "and" policy.';
  return unusedBlocks.map((path) => [path, `In policy ${quote(name)}, ${path.at(-1)} is ignored. ${advice}`]);
}

/** Here the Collector's documentation and its recent releases disagree, so neither is followed in silence. */
function noticesOfInverted(rules: readonly NamedRule[], path: Path): Notice[] {
  if (rules.filter(({ drops }) => !drops).length < 2) return [];
  return rules.flatMap(({ name, isInverted }, index): Notice[] => {
    const text =
      `Policy ${quote(name)} has invert_match. Here a trace with its value is dropped whatever other policies say, ` +
      'and one without it is kept only if they keep it too. In recent Collectors other policies can still keep the ' +
      'first, and this policy keeps the second. Choose with --invert-match veto (as here) or negate (as there).';
    return isInverted ? [[[...path, 'policies', index], text]] : [];
  });
}
