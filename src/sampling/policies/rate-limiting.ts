import type { Compile } from './policy.js';

/** The trace's spans fit in a token bucket that all processes share. */
export interface RateLimitingSettings {
  spans_per_second: number;
  /** The bucket's size, and so the largest trace that can pass. Default twice `spans_per_second`. */
  burst_capacity?: number;
}

export const rateLimiting: Compile = (settings, { id }) => {
  const spansPerSecond = settings.only('spans_per_second', 'burst_capacity').count('spans_per_second');
  const capacity = settings.count('burst_capacity', 0) || 2 * spansPerSecond;
  if (capacity === 0) return { test: () => false };
  const budget = { name: id, perSecond: spansPerSecond, capacity };
  return { spends: true, test: ({ spans }, questions) => questions.spend(budget, spans) };
};
