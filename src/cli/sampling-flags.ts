import { isDeepStrictEqual } from 'node:util';
import { type Command, Option } from 'commander';
import { messageOf, quote } from '../errors.js';
import { defaultsForSampling } from '../gateway/buffer-defaults.js';
import { InvalidInputError, InvalidOptionError, type SpansBuffer } from '../index.js';
import type { SamplingConfig, SamplingOptions } from '../sampling.js';
import type { Matches } from '../sampling/recording.js';
import { type OptionFlags, parsePositiveInteger } from './buffer-flags.js';
import { readFile } from '../files/read-file.js';
import { warn } from './views/text.js';

export interface SamplingFlags {
  sampling?: string;
  decisionTtlMs?: number;
  invertMatch?: SamplingOptions['invertMatch'];
  recordThreshold?: boolean;
  recordPolicy?: boolean;
  samplingDryRun?: boolean;
}

const NEED_SAMPLING = ['decisionTtlMs', 'invertMatch', 'recordThreshold', 'recordPolicy', 'samplingDryRun'] as const;

export interface Sampling {
  path: string;
  /** The buffer's options that sampling implies, where no flag has set them. */
  bufferFlags: OptionFlags;
  options: SamplingOptions;
  /** Reads the file again, and prints its notices. */
  reread: () => Promise<SamplingOptions>;
  /** Samples recorded spans. */
  sampleRecording: (buffer: SpansBuffer) => Promise<readonly Matches[]>;
}

type Update = (options: SamplingOptions) => void;

export function addSamplingFlags(command: Command): Command {
  return command
    .optionsGroup('Sampling:')
    .option('--sampling <file>', 'keep only the traces that these tail_sampling policies choose; YAML or JSON')
    .option(
      '--decision-ttl-ms <n>',
      "how long late spans follow their trace's decision (default: --max-segment-age-ms plus --timeout-ms)",
      parsePositiveInteger,
    )
    .addOption(
      new Option(
        '--invert-match <meaning>',
        'whether a policy with invert_match overrules the others, or only negates as in recent Collectors (default: veto)',
      ).choices(['veto', 'negate']),
    )
    .option('--record-threshold', "write the sampling threshold into each kept span's tracestate, to scale counts by")
    .option('--record-policy', "add tailsampling.policy to each kept span's scope")
    .option('--sampling-dry-run', 'pass on every trace, and count what the policies would have dropped')
    .optionsGroup('Options:');
}

/** Reads the policy file and prints its notices. Undefined without `--sampling`, which then loads nothing. */
export async function loadSampling(
  flags: SamplingFlags & OptionFlags,
  defaults: Pick<SamplingFlags, 'decisionTtlMs'> = {},
): Promise<Sampling | undefined> {
  const { sampling: path } = flags;
  if (path === undefined) {
    const given = NEED_SAMPLING.find((name) => flags[name] !== undefined);
    if (given) throw new InvalidOptionError(given, 'needs --sampling.');
    return undefined;
  }
  if (flags.groupBy === 'segment') throw new InvalidOptionError('groupBy', 'cannot be "segment" with --sampling.');

  const { recordThreshold, recordPolicy, samplingDryRun: dryRun, decisionTtlMs = defaults.decisionTtlMs } = flags;
  const read = async (): Promise<[SamplingOptions, SamplingConfig['timeouts']]> => {
    const { sampling, timeouts, notices } = await readConfig(path, flags.invertMatch);
    for (const notice of [...notices, ...(recordThreshold ? noticesOfThresholds(sampling) : [])]) warn(notice);
    return [{ ...sampling, recordThreshold, recordPolicy, dryRun, decisionTtlMs }, timeouts];
  };

  const [options, timeouts] = await read();
  const implied: OptionFlags = { ...timeouts, ...defaultsForSampling({ ...timeouts, ...flags }) };
  const unset = Object.entries(implied).filter(([name]) => flags[name as keyof OptionFlags] === undefined);
  return {
    path,
    bufferFlags: Object.fromEntries(unset),
    options,
    async reread() {
      const [newOptions, newTimeouts] = await read();
      if (!isDeepStrictEqual(newTimeouts, timeouts)) warn(`${path}: A new decision_wait applies from the next start.`);
      return newOptions;
    },
    sampleRecording: async (buffer) => (await import('../sampling/recording.js')).sampleRecording(buffer, options),
  };
}

/**
 * Reads the file again at each SIGHUP, one time after the other. Give the returned function what takes the new
 * options; a signal that comes before that waits for it.
 */
export function reloadOnHangup({ path, reread }: Sampling): (update: Update) => void {
  let start!: (update: Update) => void;
  const started = new Promise<Update>((resolve) => (start = resolve));
  async function reload(): Promise<void> {
    const update = await started;
    try {
      const options = await reread();
      update(options);
      warn(`Reloaded ${path}. Its policies are now ${options.policies.map(({ name }) => quote(name)).join(', ')}.`);
    } catch (error) {
      const cause = error instanceof InvalidOptionError ? error.message.replace(/^sampling /, '') : messageOf(error);
      warn(`Reloading failed, so the old policies stay. ${cause}`);
    }
  }
  let latest = Promise.resolve();
  process.on('SIGHUP', () => void (latest = latest.then(reload)));
  return start;
}

/** The thresholds are the Collector's, and in these cases they do not say how likely a trace was to be kept. */
function noticesOfThresholds({ policies, sampleOnFirstMatch }: SamplingConfig['sampling']): string[] {
  const notices = policies
    .filter((policy) => 'type' in policy && policy.type === 'composite')
    .map(
      ({ name }) => `Policy ${quote(name)} is a composite, whose traces get the threshold 0, as if it kept them all.`,
    );
  if (sampleOnFirstMatch) {
    notices.push('Under sample_on_first_match, thresholds are right only if the policies that keep most come first.');
  }
  return notices;
}

async function readConfig(path: string, invertMatch: SamplingFlags['invertMatch']): Promise<SamplingConfig> {
  const [{ readSamplingConfig }, { MAX_CONFIG_BYTES }] = await Promise.all([
    import('../sampling.js'),
    import('../sampling/config/document.js'),
  ]);
  let bytes = Buffer.alloc(0);
  try {
    for await (const chunk of readFile(path)) {
      // A file of spans that is named here by mistake is not read to its end.
      if ((bytes = Buffer.concat([bytes, chunk])).length > MAX_CONFIG_BYTES) break;
    }
    return await readSamplingConfig(bytes, { name: path, invertMatch });
  } catch (error) {
    if (!(error instanceof InvalidInputError)) throw error;
    throw new InvalidOptionError('sampling', error.cause ? `${path}: ${error.message}` : error.message);
  }
}
