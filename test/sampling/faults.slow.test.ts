import { expect, it } from 'vitest';
import type { Segment, SpansBufferOptions } from '../../src/index.js';
import { type Policy, sampleTraces } from '../../src/sampling.js';
import { startCluster } from '../support/cluster.js';
import { startProxy } from '../support/proxy.js';
import { PROMPT_REPLICATION, send, until, untilReplicating } from '../support/redis-admin.js';
import { open, owning, started } from '../support/redis-rig.js';
import { startRedisProcess } from '../support/redis.js';
import { CONTEXT, deliveryOf, ERRORS, spansOf, traceIdOf } from './support.js';

const FAILED = [{ status: 'error' } as const];
const LIMIT: Policy = {
  name: 'limit',
  type: 'rate_limiting',
  rate_limiting: { spans_per_second: 1, burst_capacity: 2000 },
};

function samplerOn(options: SpansBufferOptions, policies: Policy[]) {
  const buffer = open(options.redis, { groupBy: 'trace', shards: 1, onWarning: () => {}, ...options });
  const forwarded: string[] = [];
  const callback = sampleTraces(buffer, ({ traceId }) => void forwarded.push(traceId), { policies });
  return { buffer, forwarded, callback, take: async (segment: Segment) => callback(segment, CONTEXT) };
}

it('drains a full Redis', async () => {
  const server = await started(startRedisProcess());
  const { buffer, forwarded, callback } = samplerOn({ redis: server.url }, [LIMIT]);
  await buffer.processSpans([1, 2, 3].flatMap((n) => spansOf(traceIdOf(n), [{}])));
  await send(server, 'CONFIG', 'SET', 'maxmemory', 1);
  await expect(send(server, 'SET', 'a', 'b')).rejects.toThrow('OOM');

  expect(await buffer.flushSegments(callback, { force: true })).toEqual({ delivered: 3, failed: 0 });
  expect(forwarded).toHaveLength(3);
});

it.each([
  ['spends', 'charges'],
  ['decides', '+ limit'],
])('loses the reply to the call that %s, and does it once', async (_, mark) => {
  const server = await started(startRedisProcess());
  const proxy = await started(startProxy(server));
  const { buffer, forwarded, take } = samplerOn({ redis: proxy.url, commandTimeoutMs: 30_000 }, [LIMIT]);
  const large = deliveryOf(traceIdOf(1), new Array(900).fill({}));
  await take({ ...deliveryOf(traceIdOf(1)), traceId: 'loads the scripts' });

  const isCut = proxy.cutBeforeReply((request) => request.includes(mark));
  await Promise.all([isCut, take({ ...large, traceId: 'resent' })]);
  await take({ ...large, traceId: 'fits', deliveryId: 'second' });
  await take({ ...large, traceId: 'does not fit', deliveryId: 'third' });

  expect(forwarded.slice(1)).toEqual(['resent', 'fits']);
  expect((await buffer.stats()).sampling?.kept).toEqual({ traces: 3, spans: 1801 });
});

it('forwards nothing until the replicas that were asked for hold the decision', async () => {
  const primary = await started(startRedisProcess({ args: PROMPT_REPLICATION }));
  const options = { redis: primary.url, waitForReplicas: 1, commandTimeoutMs: 1500 };
  const { forwarded, take } = samplerOn(options, [ERRORS]);
  const part = deliveryOf(traceIdOf(1), FAILED);
  await expect(take(part)).rejects.toMatchObject({ code: 'REDIS_UNAVAILABLE' });
  expect(forwarded).toEqual([]);

  const replica = await started(startRedisProcess({ args: ['--replicaof', primary.host, String(primary.port)] }));
  await untilReplicating(replica, primary);
  await until('the retry passes', () => take({ ...part, attempt: 2 }).then(() => true));
  await send(replica, 'REPLICAOF', 'NO', 'ONE');
  const heir = samplerOn({ redis: replica.url }, [ERRORS]);
  await heir.take(deliveryOf(traceIdOf(1)));
  expect([forwarded, heir.forwarded]).toEqual([[traceIdOf(1)], [traceIdOf(1)]]);
});

it('decides nothing anew while its slot is half moved, and goes on afterwards', async () => {
  const cluster = await started(startCluster());
  const redis = owning(cluster.connect());
  const { buffer, forwarded, take } = samplerOn({ redis, commandTimeoutMs: 5000 }, [ERRORS]);
  await take(deliveryOf(traceIdOf(1), FAILED));
  const late = deliveryOf(traceIdOf(1));

  const move = await cluster.beginSlotMove(await cluster.slotOf(buffer.store.keys.shards[0]!.declared[0]));
  await move.moveKeys(1);
  await expect(take(late)).rejects.toMatchObject({ code: 'REDIS_UNAVAILABLE' });
  await move.finish();
  await until('the retry passes', () => take({ ...late, attempt: 2 }).then(() => true));

  expect(forwarded).toHaveLength(2);
  expect((await buffer.stats()).sampling?.policies).toEqual([
    { decision: 'kept', policy: 'errors', traces: 1, spans: 2 },
  ]);
});
