import { Redis, type RedisOptions } from 'ioredis';
import { Redis as Redis5 } from 'ioredis5';
import slotOf from 'cluster-key-slot';
import { describe, expect, it } from 'vitest';
import type { Segment } from '../../../src/index.js';
import { startCluster } from '../../support/cluster.js';
import { drain, outline, span } from '../../support/deployments.js';
import { startProxy } from '../../support/proxy.js';
import {
  info,
  isPrimary,
  parseInfo,
  PROMPT_REPLICATION,
  send,
  until,
  untilReplicating,
} from '../../support/redis-admin.js';
import { expectRoundTrip, open, owning, started } from '../../support/redis-rig.js';
import { startRedisProcess } from '../../../scripts/redis.js';
import { startSentinel } from '../../support/sentinel.js';

/** A primary and its replica behind one address. */
async function startEndpoint() {
  const old = await started(startRedisProcess({ args: PROMPT_REPLICATION }));
  const heir = await started(startRedisProcess({ args: PROMPT_REPLICATION }));
  await send(heir, 'REPLICAOF', old.host, old.port);
  await untilReplicating(heir, old);
  const proxy = await started(startProxy(old));
  const promote = async () => {
    const written = Number((await info(old, 'replication')).master_repl_offset);
    await until(
      'the replica has all',
      async () => Number((await info(heir, 'replication')).master_repl_offset) >= written,
    );
    await send(heir, 'REPLICAOF', 'NO', 'ONE');
  };
  const demote = () => send(old, 'REPLICAOF', heir.host, heir.port);
  return { proxy, promote, demote, moveAddress: () => void (proxy.targetPort = heir.port) };
}

function block(ms: number) {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
}

describe('a buffer with the URL of one address', () => {
  it('writes and flushes through a demotion, without a failed call', async () => {
    const { proxy, promote, demote, moveAddress } = await startEndpoint();
    const [writer, flusher] = [open(proxy.url), open(proxy.url)];
    await Promise.all([writer.processSpans([span('a')]), flusher.ping()]);
    await promote().then(demote).then(moveAddress);

    await Promise.all(
      Array.from({ length: 30 }, (_, i) => writer.processSpans([span('r', null, { traceId: `t${i}` })])),
    );
    expect(await drain(flusher)).toHaveLength(31);
  });

  it('is unhealthy until the address moves, and does not hammer it meanwhile', async () => {
    const { proxy, promote, demote, moveAddress } = await startEndpoint();
    const buffer = open(proxy.url);
    await buffer.processSpans([span('a')]);
    await promote().then(demote);
    const segments: Segment[] = [];
    buffer.startFlusher((segment) => segments.push(segment), { force: true, onError: () => {} });

    const refusal = { code: 'REDIS_UNAVAILABLE', message: expect.stringContaining('READONLY') };
    for (let i = 0; i < 30; i++) await expect(buffer.processSpans([span('x')])).rejects.toMatchObject(refusal);
    await expect(buffer.checkHealth()).rejects.toMatchObject(refusal);
    await buffer.ping();
    expect(proxy.accepted).toBeLessThan(20);

    moveAddress();
    await until('the flusher resumes', () => segments.length > 0, 15_000);
    await buffer.checkHealth();
    expect(outline(segments)).toEqual({ a: ['a'] });
  });

  it('notices a demotion with nothing to flush, on a replica that gets no more spans', async () => {
    const { proxy, promote, moveAddress } = await startEndpoint();
    const [old, flusher] = [{ host: proxy.host, port: proxy.targetPort }, open(proxy.url)];
    await expectRoundTrip(flusher);
    const segments: Segment[] = [];
    flusher.startFlusher((segment) => segments.push(segment), { force: true, onError: () => {} });
    const nowhere = await started(startProxy(old));
    nowhere.refuse();
    await promote();
    await send(old, 'REPLICAOF', nowhere.host, nowhere.port).then(moveAddress);

    await open(proxy.url).processSpans([span('x')]);
    await until('the delivery', () => segments.length > 0, 15_000);
    expect(outline(segments)).toEqual({ x: ['x'] });
  });

  it('leaves a host that went silent after one call has timed out', async () => {
    const { proxy, promote, moveAddress } = await startEndpoint();
    const buffer = open(proxy.url, { commandTimeoutMs: 1500 });
    await buffer.processSpans([span('a')]);
    await promote().then(moveAddress);
    proxy.silence();

    await expect(buffer.ping()).rejects.toThrow('commandTimeoutMs');
    await buffer.processSpans([span('b', 'a')]);
    expect(outline(await drain(buffer))).toEqual({ a: ['a', 'b'] });
  });

  it('leaves a host that accepts connections and says nothing', async () => {
    const { proxy, promote, moveAddress } = await startEndpoint();
    await promote();
    proxy.stall();
    const buffer = open(proxy.url, { commandTimeoutMs: 1500 });
    const first = expect(buffer.ping()).rejects.toThrow('commandTimeoutMs');
    await until('the connection', () => proxy.accepted > 0);
    proxy.silence();
    proxy.resume();
    moveAddress();
    await first;
    await expectRoundTrip(buffer);
  });

  it('does not send a command again once its caller has given up', async () => {
    const proxy = await started(startProxy(await started(startRedisProcess())));
    const buffer = open(proxy.url, { commandTimeoutMs: 1000 });
    await expectRoundTrip(buffer);
    await buffer.processSpans([span('x')]);
    const claimed = await buffer.claimSegments({ force: true });
    proxy.silence();
    await expect(buffer.ackSegments(claimed)).rejects.toThrow('commandTimeoutMs');
    expect((await until('an answer', () => buffer.stats(), 10_000)).segments.claimed).toBe(1);
  });
});

describe('a connection that is alive', () => {
  it.each([0, 600])('is kept, and its call succeeds, when the event loop blocks after %i ms', async (waitMs) => {
    const server = await started(startRedisProcess());
    const buffer = open(server.url, { commandTimeoutMs: 1000 });
    const admin = owning(new Redis(server.url));
    await Promise.all([buffer.ping(), admin.ping()]);
    const connections = async () => /total_connections_received:(\d+)/.exec(await admin.info('stats'))![1];
    const before = await connections();

    // Redis answers while the loop is blocked.
    await admin.call('CLIENT', 'PAUSE', waitMs + 100);
    const call = buffer.ping();
    await new Promise((resolve) => setTimeout(() => setImmediate(resolve), waitMs));
    block(1200);
    await call;
    await expectRoundTrip(buffer);
    expect(await connections()).toBe(before);
  });

  it('is kept through one WAIT after another', async () => {
    const proxy = await started(startProxy(await started(startRedisProcess())));
    const buffer = open(proxy.url, { commandTimeoutMs: 2400, waitForReplicas: 1 });
    const write = () => expect(buffer.processSpans([span('a')])).rejects.toThrow('0 of 1 replicas');
    const check = () => expect(buffer.checkHealth()).rejects.toThrow('0 of 1 replicas');
    await Promise.all([write().then(write), check().then(check)]);
    expect(proxy.accepted).toBe(1);
  });
});

describe.each([
  ['6', Redis],
  ['5', Redis5 as unknown as typeof Redis],
])('a client of ioredis %s that the caller passed in', (_, Client) => {
  const connect = (url: string, options: Pick<RedisOptions, 'reconnectOnError' | 'socketTimeout'> = {}) =>
    open(owning(new Client(url, options)), { commandTimeoutMs: 1000 });

  it('is told of reconnectOnError, and follows a demotion with it', async () => {
    const { proxy, promote, demote, moveAddress } = await startEndpoint();
    const plain = connect(proxy.url);
    const advised = connect(proxy.url, { reconnectOnError: (error) => error.message.includes('READONLY') });
    await Promise.all([plain.ping(), advised.ping()]);
    await promote().then(demote).then(moveAddress);
    await expect(plain.processSpans([span('a')])).rejects.toThrow(/READONLY.*reconnectOnError/);
    await until('a write', () => advised.processSpans([span('a')]), 15_000);
  });

  it('is told of socketTimeout, and leaves a silent host with it', async () => {
    const { proxy, promote, moveAddress } = await startEndpoint();
    const [plain, advised] = [connect(proxy.url), connect(proxy.url, { socketTimeout: 1000 })];
    await Promise.all([plain.ping(), advised.ping()]);
    await promote().then(moveAddress);
    proxy.silence();
    await Promise.all([
      expect(plain.ping()).rejects.toThrow('socketTimeout'),
      until('a write', () => advised.processSpans([span('a')]), 15_000),
    ]);
  });
});

describe('a buffer with the URL of', () => {
  it('a Sentinel group passes a silent Sentinel by, and follows a failover', async () => {
    const group = await started(startSentinel());
    const silent = await started(startProxy(group.sentinel));
    silent.stall();
    const url = `redis+sentinel://127.0.0.1:${silent.port},127.0.0.1:${group.sentinel.port}/spans/2`;
    const buffer = open(url, { waitForReplicas: 1, commandTimeoutMs: 4000 });
    await buffer.processSpans([span('a')]);
    const heir = await group.failover();
    await until('a write', () => buffer.processSpans([span('b', 'a')]));
    expect(outline(await drain(buffer))).toEqual({ a: ['a', 'b'] });
    expect(Object.keys(await info(heir, 'keyspace'))).toEqual(['db2']);
  });

  it('a Sentinel group leaves an old primary that still takes writes', async () => {
    const group = await started(startSentinel());
    const [old, heir] = group.servers;
    const buffer = open(`redis+sentinel://127.0.0.1:${group.sentinel.port}/spans`);
    await buffer.ping();
    await until('it listens to Sentinel', async () => / sub=1 /.test(await send(group.sentinel, 'CLIENT', 'LIST')));
    // Sentinel would demote it some seconds after the switch.
    await send(old!, 'ACL', 'SETUSER', 'default', '-slaveof', '-replicaof');
    await until('a failover begins', () => send(group.sentinel, 'SENTINEL', 'FAILOVER', 'spans'));

    const portOf = async () =>
      parseInfo(await buffer.store.connection.call((client) => client.info('server'))).tcp_port;
    await until('it is on the new primary', async () => (await portOf()) === String(heir!.port), 30_000);
    expect(await isPrimary(old!)).toBe(true);
  });

  it('a Cluster is unhealthy while one primary is silent, and leaves it for the new owner of its slots', async () => {
    const cluster = await started(startCluster());
    const buffer = open(`redis+cluster://127.0.0.1:${cluster.servers[0]!.port}`, { commandTimeoutMs: 1500 });
    await buffer.checkHealth();
    const { layout, shards } = buffer.store.keys;
    const heir = await cluster.ownerOf(slotOf(layout));
    const [silent, other] = cluster.servers.filter((server) => server !== heir);
    const slots = [];
    for (const { declared } of shards)
      if ((await cluster.ownerOf(slotOf(declared[0]))) === silent) slots.push(slotOf(declared[0]));

    process.kill(silent!.pid!, 'SIGSTOP');
    await expect(buffer.checkHealth()).rejects.toMatchObject({ code: 'REDIS_UNAVAILABLE' });
    const id = await send(heir, 'CLUSTER', 'MYID');
    for (const slot of slots)
      for (const node of [heir, other!]) await send(node, 'CLUSTER', 'SETSLOT', slot, 'NODE', id);
    await until('every shard takes writes', () => buffer.checkHealth().then(() => true), 10_000);
  });
});
