import type { SpanCounts, Stats } from '../../types.js';
import type { Shard } from '../prefix/keys.js';
import type { Store } from '../store.js';

const COUNTERS = [
  'accepted',
  'duplicates',
  'rejected',
  'buffered',
  'delivered',
  'evicted',
  'expired',
  'corrupt',
  'deadLettered',
] as const satisfies (keyof SpanCounts)[];

interface ShardStats {
  counters: number[];
  open: number;
  due: number;
  claimed: number;
  overdueMs: number;
}

export function readShardStats(store: Store, shard: Shard, now?: number): Promise<ShardStats> {
  return store.run('read-stats', shard, { now, counters: COUNTERS });
}

export async function readCounts(store: Store, now?: number): Promise<Omit<Stats, 'memory'>> {
  const shards = await Promise.all(store.keys.shards.map((shard) => readShardStats(store, shard, now)));
  const sum = (pick: (shard: ShardStats) => number): number => shards.reduce((total, one) => total + pick(one), 0);
  const spans = COUNTERS.map((name, index) => [name, sum(({ counters }) => counters[index]!)]);
  return {
    spans: Object.fromEntries(spans) as SpanCounts,
    segments: { open: sum(({ open }) => open), due: sum(({ due }) => due), claimed: sum(({ claimed }) => claimed) },
    oldestOverdueMs: Math.max(...shards.map(({ overdueMs }) => overdueMs)),
    shards: shards.length,
  };
}
