import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { inspect } from 'node:util';
import { Redis } from 'ioredis';
import { describe, expect, it } from 'vitest';
import { RedisUnavailableError, type Segment } from '../../src/index.js';
import type { ScriptName } from '../../src/store/client/connection.js';
import { LUA } from '../../src/store/lua.generated.js';
import { startCluster } from '../support/cluster.js';
import { balancedCounts, drain, outline, span } from '../support/deployments.js';
import { runProgram } from '../support/example.js';
import { startProxy } from '../support/proxy.js';
import { send, until } from '../support/redis-admin.js';
import { expectRoundTrip, open, owning, started } from '../support/redis-rig.js';
import { makeCertificate, startTlsRedis } from '../support/redis-tls.js';
import { startRedisProcess } from '../../scripts/redis.js';
import { startSentinel } from '../support/sentinel.js';

describe('an outage', () => {
  it.each(['refuse', 'stall'] as const)('fails every call with a typed error when connections %s', async (fault) => {
    const proxy = await started(startProxy(await started(startRedisProcess())));
    const buffer = open(proxy.url, { commandTimeoutMs: 1000 });
    await expectRoundTrip(buffer);
    proxy[fault]();
    const calls = [buffer.processSpans([span('x')]), buffer.flushSegments(() => {}), buffer.stats(), buffer.ping()];
    for (const outcome of await Promise.allSettled(calls)) {
      expect(outcome).toEqual({ status: 'rejected', reason: expect.any(RedisUnavailableError) });
    }
  });

  it('is reported by a flusher, which resumes afterwards', async () => {
    const server = await started(startRedisProcess({ args: ['--appendonly', 'yes', '--appendfsync', 'always'] }));
    const buffer = open(server.url, { commandTimeoutMs: 1000 });
    await buffer.processSpans([span('a')]);
    await server.kill();

    const [segments, errors]: [Segment[], Error[]] = [[], []];
    buffer.startFlusher((segment) => segments.push(segment), { force: true, onError: (error) => errors.push(error) });
    await until('a report', () => errors.length > 0);
    await server.restart();
    await until('the delivery', () => segments.length > 0);
    expect(errors[0]).toBeInstanceOf(RedisUnavailableError);
    expect(outline(segments)).toEqual({ a: ['a'] });
  });

  it('leaves nothing that keeps a process alive after close()', async () => {
    const proxy = await started(startProxy(await started(startRedisProcess())));
    proxy.refuse();
    const script = `
      const { SpansBuffer } = await import(${JSON.stringify(new URL('../../src/index.ts', import.meta.url))});
      const buffer = new SpansBuffer({ redis: '${proxy.url}', commandTimeoutMs: 100 });
      await new Promise((onError) => buffer.startFlusher(() => {}, { onError, intervalMs: 3_600_000 }));
      await buffer.close();`;
    expect(await runProgram(['--input-type=module', '--eval', script]).exited).toMatchObject({ code: 0 });
  });

  it('names a wrong password without showing it', async () => {
    const server = await started(startRedisProcess());
    await send(server, 'ACL', 'SETUSER', 'app', 'on', '>right', '+@all', '~*');
    const buffer = open(`redis://app:hunter2@127.0.0.1:${server.port}`, { commandTimeoutMs: 1000 });
    const error = await buffer.processSpans([span('a')]).catch((error: unknown) => error);
    expect(error).toMatchObject({ code: 'REDIS_ERROR', message: expect.stringContaining('WRONGPASS') });
    expect(inspect(error, { depth: null })).not.toContain('hunter2');
  });
});

describe('a script whose reply is lost, and which ioredis sends again,', () => {
  it('stores, claims and deletes once', async () => {
    const proxy = await started(startProxy(await started(startRedisProcess())));
    const buffer = open(proxy.url, { shards: 1 });
    await expectRoundTrip(buffer);
    const losingReply = async <T>(script: ScriptName, call: () => Promise<T>) => {
      const digest = createHash('sha1').update(LUA[script]).digest('hex');
      return (await Promise.all([proxy.cutBeforeReply((request) => request.includes(digest)), call()]))[1];
    };

    await losingReply('add-spans', () => buffer.processSpans([span('x'), span('y', 'x'), span('z')]));
    const claimed = await losingReply('claim-segments', () => buffer.claimSegments({ force: true }));
    expect(outline(claimed)).toEqual({ x: ['x', 'y'], z: ['z'] });
    expect(claimed).toMatchObject([{ attempt: 1 }, { attempt: 1 }]);
    await losingReply('ack-segments', () => buffer.ackSegments(claimed));
    expect(await balancedCounts(buffer)).toMatchObject({ accepted: 5, delivered: 5, buffered: 0 });
  });
});

describe('a deployment', () => {
  it('works where CONFIG and INFO are forbidden', async () => {
    const server = await started(startRedisProcess());
    await send(server, 'ACL', 'SETUSER', 'app', 'on', '>pw', '+@all', '-config', '-info', '~*');
    const warnings: string[] = [];
    const buffer = open(`redis://app:pw@127.0.0.1:${server.port}`, { onWarning: (text) => warnings.push(text) });
    await expectRoundTrip(buffer);
    expect((await buffer.stats()).memory).toBeNull();
    expect(warnings).toEqual([expect.stringContaining('maxMemoryRatio cannot be checked')]);
  });

  it('works over TLS', async () => {
    const certificate = makeCertificate();
    const { tlsPort } = await startTlsRedis(certificate);
    await expectRoundTrip(
      open(owning(new Redis(tlsPort, 'localhost', { tls: { ca: readFileSync(certificate.cert) } }))),
    );
  });

  it('keeps what replicas confirmed through a Sentinel failover', async () => {
    const sentinel = await started(startSentinel());
    const buffer = open(
      sentinel.connect().on('error', () => {}),
      { waitForReplicas: 1 },
    );
    await buffer.processSpans(Array.from({ length: 100 }, (_, i) => span('r', null, { traceId: `t${i}` })));
    await sentinel.failover();
    expect(
      await until('the new primary', () => buffer.claimSegments({ force: true }).catch(() => undefined)),
    ).toHaveLength(100);
  });

  it('fails a batch that too few replicas confirm', async () => {
    const buffer = open((await started(startRedisProcess())).url, { waitForReplicas: 1, commandTimeoutMs: 1500 });
    await expect(buffer.processSpans([span('a')])).rejects.toThrow(/0 of 1 replicas/);
  });

  it('fails a batch as safe to repeat when the primary is demoted between the write and its WAIT', async () => {
    const [server, successor] = [await started(startRedisProcess()), await started(startRedisProcess())];
    const client = owning(new Redis(server.port, server.host));
    const wait = client.wait.bind(client);
    client.wait = (...args) => send(server, 'REPLICAOF', successor.host, successor.port).then(() => wait(...args));
    const buffer = open(client, { waitForReplicas: 1 });
    await expect(buffer.processSpans([span('a')])).rejects.toMatchObject({
      code: 'REDIS_UNAVAILABLE',
      message: expect.stringContaining('WAIT cannot be used'),
    });
  });

  it('writes nothing while a slot is half moved, and all of it afterwards', async () => {
    const cluster = await started(startCluster());
    const client = cluster.connect();
    const buffer = open(client, { shards: 1 });
    await buffer.processSpans([span('c', 'b'), span('a')]);
    const keys = (await Promise.all(client.nodes('master').map((node) => node.keys('*:queue')))).flat();
    const move = await cluster.beginSlotMove(await cluster.slotOf(keys[0]!));
    await move.moveKeys(2);

    await expect(buffer.processSpans([span('b', 'a')])).rejects.toBeInstanceOf(RedisUnavailableError);
    await move.finish();
    expect(await buffer.processSpans([span('b', 'a')])).toMatchObject({ accepted: 1 });
    expect(outline(await drain(buffer))).toEqual({ a: ['a', 'b', 'c'] });
  });
});
