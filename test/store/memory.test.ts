import { connect } from 'node:net';
import { expect, it, onTestFinished } from 'vitest';
import { span } from '../support/deployments.js';
import { startProxy } from '../support/proxy.js';
import { info, send, until } from '../support/redis-admin.js';
import { open, started } from '../support/redis-rig.js';
import { startRedisProcess } from '../../scripts/redis.js';

it.each([
  ['maxmemory', 'noeviction', /^[^.]*not give maxmemory, so maxMemoryRatio[^.]*\. Set maxBacklogSegments[^.]*\.$/],
  ['maxmemory', 'volatile-lru', /maxBacklogSegments.*"volatile-lru".*Set it to noeviction/],
  ['maxmemory|maxmemory_policy', 'noeviction', /maxBacklogSegments.*policy cannot be checked\. Set it to noeviction/],
  ['maxmemory_policy', 'noeviction', /^Redis's maxmemory-policy cannot be checked/],
  ['used_memory', 'noeviction', /not give used_memory/],
])('warns once where INFO has no %s, under %s', async (fields, policy, warning) => {
  const server = await started(startRedisProcess({ args: ['--maxmemory', '1gb', '--maxmemory-policy', policy] }));
  const proxy = await started(startProxy(server));
  let looks = 0;
  proxy.rewrite = (reply) => {
    if (reply.includes('# Memory')) looks++;
    const hidden = reply.toString('latin1').replace(new RegExp(`^(${fields}):`, 'gm'), (name) => name.toUpperCase());
    return Buffer.from(hidden, 'latin1');
  };
  const warnings: string[] = [];
  const buffer = open(proxy.url, { onWarning: (text) => warnings.push(text) });
  // The first is ioredis's own.
  while (looks < 3) await buffer.processSpans([span('a')]);
  expect(warnings).toEqual([expect.stringMatching(warning)]);
});

it('takes spans while the buffer of a replica that lags is larger than maxmemory', async () => {
  const maxBytes = 16 * 2 ** 20;
  const args = ['--maxmemory', `${maxBytes}`, '--repl-diskless-sync-delay', '0'];
  const server = await started(startRedisProcess({ args }));
  // A replica that reads nothing.
  const replica = connect(server.port, server.host).on('error', () => {});
  onTestFinished(() => void replica.destroy());
  replica.write('SYNC\r\n');
  await until('it has a replica', async () => /state=online/.test((await info(server, 'replication')).slave0 ?? ''));
  await until('the buffer is large', async () => {
    await send(server, 'SET', 'other', 'x'.repeat(2 ** 20));
    return Number((await info(server, 'memory')).mem_not_counted_for_evict) > maxBytes;
  });

  const buffer = open(server.url);

  expect(await buffer.processSpans([span('a')])).toMatchObject({ accepted: 1 });
  expect((await buffer.stats()).memory?.usedBytes).toBeLessThan(maxBytes / 2);
});
