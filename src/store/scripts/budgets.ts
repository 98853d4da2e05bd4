import { randomBytes } from 'node:crypto';
import { Batcher } from './batcher.js';
import type { Store } from '../store.js';

/** A token bucket of spans. Processes share it by its name. */
export interface Budget {
  name: string;
  perSecond: number;
  capacity: number;
}

type Charge = [name: string, spansPerSecond: number, capacity: number, spans: number];

const MAX_CHARGES = 1000;

/** Returns the function that takes spans from a budget in Redis, and resolves to whether it had room for them. */
export function sharedBudgets(
  store: Store,
  commandTimeoutMs: number,
): (budget: Budget, cost: number, trace: { traceId: string }) => Promise<boolean> {
  const batcher = new Batcher(MAX_CHARGES, (charges: Charge[]) => {
    const request = { token: randomBytes(9).toString('base64url'), rememberMs: commandTimeoutMs, charges };
    return store.run<boolean[]>('spend-budgets', store.keys.shards[0]!, request);
  });
  return ({ name, perSecond, capacity }, cost) => batcher.add([name, perSecond, capacity, cost]);
}
