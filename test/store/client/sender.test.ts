import fc from 'fast-check';
import { Cluster, Redis } from 'ioredis';
import { Cluster as Cluster5, Redis as Redis5 } from 'ioredis5';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { ArgumentWriter, encodeCommand } from '../../../src/store/client/resp.js';
import { Connection, type Client, type Command } from '../../../src/store/client/connection.js';
import { startCluster, type TestCluster } from '../../support/cluster.js';
import { balancedCounts, drain, span } from '../../support/deployments.js';
import { open, owning } from '../../support/redis-rig.js';
import { startRedisProcess, type RedisServer } from '../../../scripts/redis.js';

it('frames an argument whatever size was guessed for it', () => {
  for (const guess of [0, 50, 500, 50_000]) {
    const args = [0, 9, 10, 99, 100, 1000].map((size) => Buffer.alloc(size, `${size}`));
    const out = new ArgumentWriter(16);
    for (const argument of args) {
      out.begin(guess);
      out.copy(argument);
      out.end();
    }
    const command = encodeCommand('echo', [], [{ count: out.count, bytes: out.written() }]);
    expect(command).toEqual(new Redis.Command('echo', args).toWritable({}));
  }
});

it('encodes any arguments to the bytes that ioredis would send', () => {
  const argument = fc.oneof(
    fc.string({ maxLength: 120, size: 'max' }),
    fc.string({
      unit: fc.integer({ min: 0, max: 0xffff }).map((code) => String.fromCharCode(code)),
      maxLength: 60,
      size: 'max',
    }),
    fc.string({ unit: 'binary' }),
    fc.uint8Array({ maxLength: 1100, size: 'max' }).map((bytes) => Buffer.from(bytes)),
  );
  fc.assert(
    fc.property(fc.array(argument), fc.array(argument), (head, tail) => {
      const expected = Buffer.from(new Redis.Command('echo', [...head, ...tail]).toWritable({}));
      expect(encodeCommand('echo', head, tail).toString('hex')).toBe(expected.toString('hex'));
    }),
    { seed: 1, numRuns: 300 },
  );
});

describe('commands', () => {
  let server: RedisServer;
  let cluster: TestCluster;
  beforeAll(async () => void ([server, cluster] = await Promise.all([startRedisProcess(), startCluster()])));
  afterAll(() => Promise.all([server.stop(), cluster.stop()]));

  const options = { enableAutoPipelining: true, keyPrefix: 'app:' };
  const clients = {
    'ioredis 5': () => new Redis5(server.url, options),
    'ioredis 6': () => new Redis(server.url, options),
    'an ioredis 5 Cluster': () => new Cluster5(cluster.nodes, options),
    'an ioredis 6 Cluster': () => new Cluster(cluster.nodes, options),
  };
  const connect = (name: string) => owning(clients[name as keyof typeof clients]() as Client);

  it.each(Object.keys(clients))('work with enableAutoPipelining and a keyPrefix in %s', async (name) => {
    const buffer = open(connect(name), { keyPrefix: name });
    const traces = Array.from({ length: 60 }, (_, i) => [
      span('b', 'a', { traceId: `t${i}` }),
      span('a', null, { traceId: `t${i}` }),
    ]);
    await Promise.all([buffer.checkHealth(), ...traces.map((spans) => buffer.processSpans(spans))]);
    expect((await buffer.listSegments()).items).toHaveLength(60);
    expect(await drain(buffer)).toHaveLength(60);
    expect(await balancedCounts(buffer)).toMatchObject({ delivered: 120 });
    await buffer.destroy();
  });

  it.each(Object.keys(clients).slice(2))('read a slot that is half moved, and then moved, in %s', async (name) => {
    const client = connect(name);
    const keys = Array.from({ length: 10 }, (_, i) => `{${name}}${i}`);
    for (const key of keys) await client.set(key, key);
    await client.zadd(`{${name}}set`, 1, 'member');
    const commands = [...keys, `{${name}}set`].map((key): Command => ['get', key]);
    const expected = [...keys.map((key) => Buffer.from(key)), null];

    const connection = new Connection(client, 10_000);
    const move = await cluster.beginSlotMove(await cluster.slotOf(keys[0]!));
    await move.moveKeys(5);
    expect(await connection.read(commands)).toEqual(expected);
    await move.finish();
    expect(await connection.read(commands)).toEqual(expected);
  });
});
