import { createHash } from 'node:crypto';
import type { Store } from '../store.js';
import { Batcher } from './batcher.js';

/** A bucket of spans or of bytes, which fills at a steady rate. Processes share it by its name. */
export interface Budget {
  name: string;
  perSecond: number;
  capacity: number;
  /** It gains a second's worth at the start of each second, and nothing in between. */
  fillsEachSecond?: boolean;
}

export interface Charge {
  cost: number;
  /** The bucket must hold this much, even if the cost is less. */
  atLeast?: number;
}

/** What a bucket held before a charge, or false if it refused the charge. */
export type Grant = number | false;

type Request = [budget: Budget, charge: Charge, traceId: string];

/** Two arguments each stay well under what Lua can unpack. */
const MAX_CHARGES = 1000;
/** In each of two generations. A budget that grants more within a lease hardly feels a few traces charged twice. */
export const MAX_REMEMBERED_GRANTS = 10_000;

/** Returns the function that charges a trace to a budget in Redis. A trace that is judged again is charged once. */
export function sharedBudgets(
  store: Store,
  commandTimeoutMs: number,
): (budget: Budget, charge: Charge, trace: { traceId: string }) => Promise<Grant> {
  // Another judge takes over when the lease of the first has run out.
  const rememberMs = 2 * (store.options.leaseMs + commandTimeoutMs);
  const batcher = new Batcher(MAX_CHARGES, (requests: Request[]) => {
    const budgets = [...new Map(requests.map(([budget]) => [budget.name, budget])).values()];
    const charges = requests.map(([{ name }, { cost, atLeast = 0 }, traceId]) => [
      budgets.findIndex((budget) => budget.name === name) + 1,
      createHash('sha1').update(name).update(traceId).digest('base64').slice(0, 11),
      cost,
      atLeast,
    ]);
    const request = { rememberMs, maxRemembered: MAX_REMEMBERED_GRANTS, budgets, charges };
    return store.run<Grant[]>('spend-budgets', store.keys.shards[0]!, request);
  });
  return (budget, charge, { traceId }) => batcher.add([budget, charge, traceId]);
}
