// Where sampling is put in front of a destination, for the gateway and for every command.
// The policies' code is loaded only when it is used.
import type { SpansBuffer } from '../buffer/spans-buffer.js';
import type { Sampler, SamplingOptions } from '../sampling/sampler.js';
import { isDelivered } from '../store/encoding/evidence.js';
import type { DestinationCounts } from './destination.js';

/** Lets only the traces that the policies keep leave the buffer, and counts the others' parts. */
export async function sample(
  buffer: SpansBuffer,
  options: SamplingOptions,
  counts: DestinationCounts,
): Promise<Sampler> {
  const { attachWithHooks } = await import('../sampling/sampler.js');
  return attachWithHooks(buffer, options, { onSettled: (verdict) => isDelivered(verdict) || counts.sampledOut++ });
}
