// Redis logs what a script writes, so these bytes go to the disk and to every replica.
import { Redis } from 'ioredis';
import { hasRelease } from '../scripts/release.js';
import { info } from '../scripts/redis-admin.js';
import { startRedisProcess } from '../scripts/redis.js';
import { released, spansBuffer } from './contestants/buffer.js';
import type { CreateContestant } from './contestants/contestant.js';
import type { Bench } from './rounds.js';
import { type BenchSpan, chunk, createTraces } from './workloads.js';

export const AOF_TRACE_SPANS = [20, 800] as const;

const SPANS = 1600;
/** Enough for a writer to have made its dictionary, and for every shard to have a copy. */
const WARM_UP_SPANS = 8000;

/** The bytes for a span that is sent alone, in a short trace and in a long one, and for one that is sent in a batch. */
export async function aofBytes({ seed, progress }: Bench) {
  const rows = [];
  for (const [contestant, create] of Object.entries({ buffer: spansBuffer(), ...(hasRelease() && { released }) })) {
    progress(`AOF bytes, ${contestant}`);
    const [short, long] = AOF_TRACE_SPANS;
    const bytesOf = (traceSpans: number, batchSpans: number) => {
      const spans = createTraces(traceSpans, WARM_UP_SPANS + SPANS, seed);
      return measure(create, chunk(spans.slice(0, WARM_UP_SPANS), 200), chunk(spans.slice(WARM_UP_SPANS), batchSpans));
    };
    rows.push({
      contestant,
      short: await bytesOf(short, 1),
      long: await bytesOf(long, 1),
      batched: await bytesOf(short, 800),
    });
  }
  return rows;
}

async function measure(create: CreateContestant, warmUp: BenchSpan[][], batches: BenchSpan[][]) {
  const server = await startRedisProcess({
    args: ['--appendonly', 'yes', '--appendfsync', 'no', '--auto-aof-rewrite-percentage', '0'],
  });
  const redis = new Redis(server.port, server.host);
  const contestant = await create(redis);
  const sizeAfter = async (sent: BenchSpan[][]) => {
    for (const batch of sent) await contestant.ingest(batch);
    return Number((await info(server, 'persistence')).aof_current_size);
  };
  try {
    const before = await sizeAfter(warmUp);
    return ((await sizeAfter(batches)) - before) / SPANS;
  } finally {
    await contestant.close?.();
    redis.disconnect();
    await server.stop();
  }
}
