// What the rest of the buffer knows of sampling: its counts, and its keys. lua/decide-traces.lua writes both.
import type { PolicyCounts, SamplingStats } from '../../sampling/stats.js';
import type { Shard } from '../prefix/keys.js';
import { compareIds } from '../encoding/names.js';
import type { Store } from '../store.js';

export type Outcome = Pick<PolicyCounts, 'decision' | 'policy'>;

const COUNTS = 'sampled';
const KEYS = [COUNTS, 'decisions', 'decisions:old', 'holds', 'holds:old', 'budgets'];

export function toStoredOutcome({ decision, policy }: Outcome): string {
  return `${decision === 'kept' ? '+' : '-'}${policy ?? ''}`;
}

export function fromStoredOutcome(stored: string): Outcome {
  return { decision: stored.startsWith('+') ? 'kept' : 'dropped', policy: stored.slice(1) || null };
}

/** Undefined for a prefix on which nothing was sampled. */
export async function readSamplingStats(store: Store): Promise<SamplingStats | undefined> {
  const hashes = await Promise.all(
    store.keys.shards.map((shard) => store.connection.call((client) => client.hgetall(keyOf(shard, COUNTS)))),
  );
  const byOutcome = new Map<string, PolicyCounts>();
  const totals = { kept: { traces: 0, spans: 0 }, dropped: { traces: 0, spans: 0 } };
  for (const [field, count] of hashes.flatMap((hash) => Object.entries(hash))) {
    const [unit, outcome] = [field.startsWith('t') ? 'traces' : 'spans', field.slice(1)] as const;
    const counts = byOutcome.get(outcome) ?? { ...fromStoredOutcome(outcome), traces: 0, spans: 0 };
    byOutcome.set(outcome, counts);
    counts[unit] += Number(count);
    totals[counts.decision][unit] += Number(count);
  }
  const policies = [...byOutcome].sort(([a], [b]) => compareIds(a, b)).map(([, counts]) => counts);
  return policies.length > 0 ? { ...totals, policies } : undefined;
}

/** The keys that sampling may have in a shard, but for those that last only as long as a command. */
export function samplingKeysOf(shard: Shard): string[] {
  return KEYS.map((name) => keyOf(shard, name));
}

function keyOf({ declared: [key] }: Shard, name: string): string {
  return key.slice(0, key.lastIndexOf('}:') + 2) + name;
}
