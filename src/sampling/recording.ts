import type { SpansBuffer } from '../buffer/spans-buffer.js';
import type { SampledCounts } from '../types.js';
import { compileSampling, type JudgedTrace } from './judge.js';
import { Notes } from './notes.js';
import { recordedBudgets } from './recorded-budgets.js';
import { attachWithHooks, type SamplingOptions } from './sampler.js';

/** What one policy matches, whatever the others say. */
export interface Matches extends SampledCounts {
  policy: string;
  drops: boolean;
}

/**
 * Samples recorded spans as they would have been when they were sent, and tries each policy by itself too. The result
 * grows as traces are judged.
 */
export function sampleRecording(buffer: SpansBuffer, options: SamplingOptions): readonly Matches[] {
  const notes = new Notes();
  const [spend, spendAlone] = [recordedBudgets(notes), recordedBudgets(notes)];
  const policies = compileSampling(options, { notes, warn: buffer.warnOnce });
  const matches = policies.each.map(({ name, drops }) => ({ policy: name, drops, traces: 0, spans: 0 }));

  async function tryEach(trace: JudgedTrace): Promise<void> {
    for (const [index, policy] of policies.each.entries()) {
      if (!(await policy.matches(trace, spendAlone))) continue;
      matches[index]!.traces++;
      matches[index]!.spans += trace.spans;
    }
  }
  attachWithHooks(buffer, options, { policies, spend, onSettled: (_, trace) => trace && tryEach(trace) });
  return matches;
}
