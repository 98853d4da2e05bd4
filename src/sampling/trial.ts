import type { SpansBuffer } from '../buffer/spans-buffer.js';
import type { SegmentCallback } from '../types.js';
import { compileSampling, type JudgedTrace } from './judge.js';
import { Notes } from './notes.js';
import { recordedBudgets } from './recorded-budgets.js';
import { createSampler, type SamplingOptions } from './sampler.js';
import type { SampledCounts } from './stats.js';

/** What one policy matches, whatever the others say. */
export interface Matches extends SampledCounts {
  policy: string;
  drops: boolean;
}

export interface Trial {
  onSegment: SegmentCallback;
  /** Grows as traces are decided. */
  matches: readonly Matches[];
}

/** Samples recorded spans as `sampleTraces` would have when they were sent, and tries each policy by itself too. */
export function startTrial(buffer: SpansBuffer, onTrace: SegmentCallback, options: SamplingOptions): Trial {
  const notes = new Notes();
  const [spend, spendAlone] = [recordedBudgets(notes), recordedBudgets(notes)];
  const policies = compileSampling(options, notes);
  const matches = policies.each.map(({ name, drops }) => ({ policy: name, drops, traces: 0, spans: 0 }));

  async function onDecided(trace: JudgedTrace): Promise<void> {
    for (const [index, policy] of policies.each.entries()) {
      if (!(await policy.matches(trace, spendAlone))) continue;
      matches[index]!.traces++;
      matches[index]!.spans += trace.spans;
    }
  }
  return { onSegment: createSampler(buffer, onTrace, options, { policies, spend, onDecided }), matches };
}
