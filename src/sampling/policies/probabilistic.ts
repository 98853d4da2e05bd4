import { thresholdOf } from '../thresholds.js';
import type { Compile } from './policy.js';
import { hashedRandomness, sharedRandomness } from './randomness.js';

/** A share of all traces, chosen by a hash of the trace id. */
export interface ProbabilisticSettings {
  /** 100 or more is every trace. */
  sampling_percentage: number;
  /** Another salt chooses other traces. */
  hash_salt?: string;
}

export const probabilistic: Compile = (settings, { notes, recordsThreshold }) => {
  settings.only('sampling_percentage', 'hash_salt');
  const threshold = thresholdOf(settings.amount('sampling_percentage') / 100);
  const hashed = hashedRandomness(settings.text('hash_salt', ''));
  const randomnessOf = recordsThreshold ? sharedRandomness(notes, hashed) : hashed;
  return { test: (trace) => randomnessOf(trace) >= threshold, threshold: () => threshold };
};
