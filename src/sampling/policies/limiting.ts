// The policies that keep what fits in a bucket, which all processes share.
import type { Budget } from '../../store/scripts/budgets.js';
import { thresholdOf } from '../thresholds.js';
import type { Compile, Rule } from './policy.js';
import { hashedRandomness, type Randomness, sharedRandomness } from './randomness.js';

export interface RateLimitingSettings {
  spans_per_second: number;
  /** The bucket's size, and so the largest trace that can pass. Default twice `spans_per_second`. */
  burst_capacity?: number;
}

export interface BytesLimitingSettings {
  bytes_per_second: number;
  /** The bucket's size, and so the largest trace that can pass. Default twice `bytes_per_second`. */
  burst_capacity?: number;
}

type Unit = 'spans' | 'bytes';

/** How often the share of traces is halved between a bucket that is half full and an empty one. */
const HALVINGS = 16;

export const rateLimiting = limiting('spans');
export const bytesLimiting = limiting('bytes');

function limiting(unit: Unit): Compile {
  return (settings, { id, notes, recordsThreshold }) => {
    const rateKey = `${unit}_per_second`;
    const perSecond = settings.only(rateKey, 'burst_capacity').count(rateKey);
    const budget = { name: id, perSecond, capacity: settings.count('burst_capacity', 0) || 2 * perSecond };
    return recordsThreshold
      ? thinningRule(budget, unit, sharedRandomness(notes, hashedRandomness()))
      : budgetRule(budget, unit);
  };
}

/** First come, first served. */
export function budgetRule(budget: Budget, unit: Unit): Rule {
  return {
    spends: true,
    test: (trace, questions) => trace[unit] <= budget.capacity && questions.spend(budget, { cost: trace[unit] }),
  };
}

/**
 * A threshold must say how likely a trace was to be kept, which nobody can say of first come, first served. So a
 * bucket that is less than half full takes a share of the traces, by their randomness: the emptier, the smaller.
 */
function thinningRule(budget: Budget, unit: Unit, randomnessOf: Randomness): Rule {
  const step = budget.capacity / 2 / HALVINGS;
  const levels = Array.from({ length: HALVINGS + 1 }, (_, halvings) => ({
    atLeast: (HALVINGS - halvings) * step,
    threshold: thresholdOf(2 ** -halvings),
  }));
  return {
    spends: true,
    test(trace, questions) {
      const randomness = randomnessOf(trace);
      const { atLeast } = levels.findLast(({ threshold }) => threshold <= randomness)!;
      return trace[unit] <= budget.capacity && questions.spend(budget, { cost: trace[unit], atLeast });
    },
    threshold: (questions) => levels.find(({ atLeast }) => atLeast <= questions.levelOf(budget))!.threshold,
  };
}
