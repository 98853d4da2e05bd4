import type { Command } from 'commander';
import { bufferOptionsForSampling, sampleRecording } from '../gateway/sampling.js';
import { InvalidInputError, InvalidOptionError, type SegmentCallback, type SpansBuffer } from '../index.js';
import type { SamplingConfig, SamplingOptions } from '../sampling.js';
import type { Trial } from '../sampling/trial.js';
import { type OptionFlags, parsePositiveInteger } from './buffer-flags.js';
import { readFile } from '../files/read-file.js';
import { warn } from './views/text.js';

export interface SamplingFlags {
  sampling?: string;
  decisionTtlMs?: number;
}

export interface Sampling {
  /** The buffer's options that sampling implies, where no flag has set them. */
  bufferFlags: OptionFlags;
  options: SamplingOptions;
  /** Samples recorded spans. */
  startTrial: (buffer: SpansBuffer, onTrace: SegmentCallback) => Promise<Trial>;
}

export function addSamplingFlags(command: Command): Command {
  return command
    .optionsGroup('Sampling:')
    .option('--sampling <file>', 'keep only the traces that these tail_sampling policies choose; YAML or JSON')
    .option(
      '--decision-ttl-ms <n>',
      "how long late spans follow their trace's decision (default: --max-segment-age-ms plus --timeout-ms)",
      parsePositiveInteger,
    )
    .optionsGroup('Options:');
}

/** Reads the policy file and prints its notices. Undefined without `--sampling`, which then loads nothing. */
export async function loadSampling(
  flags: SamplingFlags & OptionFlags,
  defaults: Pick<SamplingFlags, 'decisionTtlMs'> = {},
): Promise<Sampling | undefined> {
  const { sampling: path, decisionTtlMs } = flags;
  if (path === undefined) {
    if (decisionTtlMs !== undefined) throw new InvalidOptionError('decisionTtlMs', 'needs --sampling.');
    return undefined;
  }
  if (flags.groupBy === 'segment') throw new InvalidOptionError('groupBy', 'cannot be "segment" with --sampling.');

  const { sampling, timeouts, notices } = await readConfig(path);
  for (const notice of notices) warn(notice);
  const implied: OptionFlags = { ...timeouts, ...bufferOptionsForSampling(timeouts) };
  const unset = Object.entries(implied).filter(([name]) => flags[name as keyof OptionFlags] === undefined);
  const options = { ...sampling, decisionTtlMs: decisionTtlMs ?? defaults.decisionTtlMs };
  return {
    bufferFlags: Object.fromEntries(unset),
    options,
    startTrial: (buffer, onTrace) => sampleRecording(buffer, onTrace, options),
  };
}

async function readConfig(path: string): Promise<SamplingConfig> {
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
    return await readSamplingConfig(bytes, { name: path });
  } catch (error) {
    if (!(error instanceof InvalidInputError)) throw error;
    throw new InvalidOptionError('sampling', error.cause ? `${path}: ${error.message}` : error.message);
  }
}
