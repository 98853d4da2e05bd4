import { expect, it } from 'vitest';
import type { Segment, SpansBufferOptions } from '../../src/index.js';
import { type Policy, sampleTraces } from '../../src/sampling.js';
import { startCluster } from '../support/cluster.js';
import { balancedCounts } from '../support/deployments.js';
import { PATIENCE } from '../support/http.js';
import { startProxy } from '../support/proxy.js';
import { PROMPT_REPLICATION, send, until, untilReplicating } from '../support/redis-admin.js';
import { open, owning, started } from '../support/redis-rig.js';
import { startRedisProcess } from '../../scripts/redis.js';
import { numbers, replicaOn, WAYS, WHOLE } from './replica.js';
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

it('judges and delivers on a full Redis', async () => {
  const server = await started(startRedisProcess());
  const replica = replicaOn(open(server.url, { ...WHOLE, maxSegmentSpans: 1 }), { policies: [ERRORS, LIMIT] });
  await replica.buffer.processSpans([1, 2, 3].flatMap((n) => spansOf(traceIdOf(n), [{}, {}])));
  await send(server, 'CONFIG', 'SET', 'maxmemory', 1);
  const fresh = replicaOn(open(server.url, WHOLE), { policies: [ERRORS, LIMIT] });
  await fresh.flush();
  expect([fresh.ids().length, fresh.errors]).toEqual([6, []]);
});

it('forgets no verdict when that would make no room', async () => {
  const server = await started(startRedisProcess());
  const replica = replicaOn(open(server.url, { ...WHOLE, shards: 1 }));
  await replica.buffer.processSpans(numbers(1, 500).flatMap((n) => spansOf(traceIdOf(n), FAILED)));
  await replica.flush();
  await send(server, 'CONFIG', 'SET', 'maxmemory', '100kb');
  await expect(open(server.url, { ...WHOLE, shards: 1 }).processSpans(spansOf(traceIdOf(0), [{}]))).rejects.toThrow(
    'maxmemory',
  );
  expect((await replica.buffer.inspectTrace('any', traceIdOf(1))).verdict?.decision).toBe('kept');
});

it('keeps taking spans while 120,000 small traces pass through a Redis of 10 MB', { timeout: 240_000 }, async () => {
  const server = await started(
    startRedisProcess({ args: ['--maxmemory', '10mb', '--maxmemory-policy', 'noeviction'] }),
  );
  // With the rest of what this Redis holds, 120,000 verdicts would not fit.
  await send(server, 'SETRANGE', 'other', 4_000_000, 'x');
  const replica = replicaOn(open(server.url, { ...WHOLE, compression: 'none' }));
  const [fine, failed] = [spansOf(traceIdOf(0), [{}])[0]!, spansOf(traceIdOf(0), FAILED)[0]!];
  for (let first = 0; first < 120_000; first += 1000) {
    const batch = numbers(first, first + 999).map((n) => ({ ...(n % 100 ? fine : failed), traceId: traceIdOf(n) }));
    await replica.buffer.processSpans(batch);
    await replica.flush();
  }
  expect(await replica.counts()).toMatchObject({ kept: { traces: 1200 }, dropped: { traces: 118_800 } });
  const verdictOn = async (n: number) => (await replica.buffer.inspectTrace('any', traceIdOf(n))).verdict?.decision;
  expect([await verdictOn(0), await verdictOn(119_900)]).toEqual([undefined, 'kept']);
});

it('loses the reply to the call that drops a trace, and counts it once', async () => {
  const proxy = await started(startProxy(await started(startRedisProcess())));
  const replica = replicaOn(open(proxy.url, { ...WHOLE, shards: 1, commandTimeoutMs: 30_000 }));
  for (const n of [1, 2]) {
    await replica.buffer.processSpans([...spansOf(traceIdOf(n), [{}]), ...spansOf(traceIdOf(-n), FAILED)]);
    await Promise.all([n === 2 && proxy.cutBeforeReply((request) => request.includes('+ errors')), replica.flush()]);
  }
  expect(await replica.counts()).toMatchObject({ kept: { traces: 2, spans: 2 }, dropped: { traces: 2, spans: 2 } });
  expect(replica.forwarded).toHaveLength(2);
});

it('counts a dropped trace once when its acknowledgement is lost and its verdict expires', async () => {
  const server = await started(startRedisProcess());
  const options = { ...WHOLE, leaseMs: 300 };
  const start = () => replicaOn(open(server.url, options), { decisionTtlMs: 20 }, 'sampleTraces');
  const [dying, heir] = [start(), start()];
  await dying.buffer.processSpans(spansOf(traceIdOf(1), [{}]));
  const [segment] = await dying.buffer.claimSegments({ force: true });
  await dying.callback(segment!, CONTEXT);
  await expect
    .poll(() => heir.flush().then(() => balancedCounts(heir.buffer)), PATIENCE)
    .toMatchObject({ buffered: 0 });
  expect((await heir.counts())?.dropped).toEqual({ traces: 1, spans: 1 });
});

it('judges a trace again whose judge died before it settled, and charges the budget once', async () => {
  const server = await started(startRedisProcess());
  const proxy = await started(startProxy(server));
  const options = { ...WHOLE, rootTimeoutMs: 0, leaseMs: 300, commandTimeoutMs: 5000 };
  const dying = replicaOn(open(proxy.url, { ...options, commandTimeoutMs: 2000 }), { policies: [LIMIT] });
  const heir = replicaOn(open(server.url, options), { policies: [LIMIT] });
  await dying.buffer.processSpans(spansOf(traceIdOf('loads the scripts'), [{}]));
  await dying.flush();
  await dying.buffer.processSpans(spansOf(traceIdOf(1), new Array(1500).fill({})));
  const died = proxy.cutBeforeReply((request) => request.includes('charges')).then(() => proxy.refuse());
  const judging = dying.buffer.flushSegments(dying.callback, { onError() {} }).catch(() => {});
  await died;

  heir.start();
  await expect.poll(() => heir.ids().length, PATIENCE).toBe(1500);
  await judging;
});

it.each(WAYS)('with %s, no process forwards a trace before the replicas have its verdict', async (way) => {
  const primary = await started(startRedisProcess({ args: PROMPT_REPLICATION }));
  await open(primary.url, WHOLE).processSpans(spansOf(traceIdOf(1), FAILED));
  const start = () => replicaOn(open(primary.url, { ...WHOLE, waitForReplicas: 1, commandTimeoutMs: 1500 }), {}, way);
  const [judge, other] = [start(), start()];
  for (const replica of [judge, other]) await replica.flush().catch((error) => replica.errors.push(error));
  for (const { errors } of [judge, other]) expect(errors.at(-1)?.message).toContain('0 of 1 replicas');
  expect(other.forwarded).toEqual([]);

  const replica = await started(startRedisProcess({ args: ['--replicaof', primary.host, String(primary.port)] }));
  await untilReplicating(replica, primary);
  await expect.poll(() => other.flush().then(other.ids), PATIENCE).toEqual([1]);
  expect(judge.forwarded).toEqual([]);
  if (way === 'attachSampler') expect(other.forwarded).toMatchObject([{ attempt: 1 }]);
});
