// Where sampling is put in front of a destination, for the gateway and for every command.
// The policies' code is loaded only when it is used.
import { DEFAULTS, type Settings, type SpansBufferOptions } from '../buffer/options.js';
import type { SpansBuffer } from '../buffer/spans-buffer.js';
import type { SamplingOptions } from '../sampling/sampler.js';
import type { Trial } from '../sampling/trial.js';
import type { SegmentCallback } from '../types.js';
import type { Destination } from './destination.js';

/** Enough for decisions to share their trips to Redis. */
const MANY_AT_ONCE = { concurrency: 1024, limit: 1024 };
/** Policies see a trace up to its first cap, and a whole trace has many more spans than one service's segment. */
const MAX_TRACE_SPANS = 10_000;

/** The buffer's options that sampling needs, given its quiet times. */
export function bufferOptionsForSampling({
  rootTimeoutMs = 0,
  timeoutMs = 0,
}: Pick<SpansBufferOptions, 'rootTimeoutMs' | 'timeoutMs'>): Partial<Settings> {
  return {
    groupBy: 'trace',
    onOverflow: 'split',
    maxSegmentSpans: MAX_TRACE_SPANS,
    maxSegmentAgeMs: Math.max(DEFAULTS.maxSegmentAgeMs, rootTimeoutMs, timeoutMs),
  };
}

/** Lets only the traces that the policies keep reach a destination. */
export async function behindSampling(
  destination: Destination,
  buffer: SpansBuffer,
  options: SamplingOptions | undefined,
): Promise<Destination> {
  if (!options) return destination;
  const { sampleTraces } = await import('../sampling/sampler.js');
  const { callback, counts, flushOptions } = destination;
  const kept = new WeakSet<object>();
  const sample = sampleTraces(buffer, (segment, context) => (kept.add(context), callback(segment, context)), options);
  return {
    async callback(segment, context) {
      await sample(segment, context);
      if (!kept.has(context)) counts.sampledOut++;
    },
    flushOptions: { ...MANY_AT_ONCE, ...flushOptions },
    counts,
  };
}

/** In place of `behindSampling`, for recorded spans. */
export async function sampleRecording(
  buffer: SpansBuffer,
  onTrace: SegmentCallback,
  options: SamplingOptions,
): Promise<Trial> {
  return (await import('../sampling/trial.js')).startTrial(buffer, onTrace, options);
}
