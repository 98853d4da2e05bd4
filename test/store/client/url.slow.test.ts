import { describe, expect, it } from 'vitest';
import { parseRedisUrl } from '../../../src/store/client/url.js';
import { runCli } from '../../cli/support.js';
import { span } from '../../support/deployments.js';
import { send } from '../../support/redis-admin.js';
import { expectRoundTrip, open, started } from '../../support/redis-rig.js';
import { startRedisProcess } from '../../../scripts/redis.js';

describe('a Redis URL', () => {
  it('names several hosts, with the port of their kind by default', () => {
    expect(parseRedisUrl('rediss+sentinel://a%40b:p%2F,@w@[::1],two:7/my%20group/3')).toMatchObject({
      kind: 'sentinel',
      isTls: true,
      addresses: [
        { host: '::1', port: 26379 },
        { host: 'two', port: 7 },
      ],
      username: 'a@b',
      password: 'p/,@w',
      path: ['my group', '3'],
    });
    expect(parseRedisUrl('redis+cluster://one/0').addresses).toEqual([{ host: 'one', port: 6379 }]);
  });

  it.each([
    ['localhost:6379', 'must be a redis://'],
    ['redis://:hunter2@one:1,two:2', 'must be a redis://'],
    ['redis://:hunter2%@one', 'must be a redis://'],
    ['redis+cluster://:hunter2@one,', 'must be a redis://'],
    ['redis+cluster://one:99999', 'must be a redis://'],
    ['redis+cluster://:hunter2@127.0.0.1:1/2', 'a Cluster is used in database 0'],
    ['redis+cluster://127.0.0.1:1?db=2', 'a Cluster is used in database 0'],
    ['redis://:hunter2@127.0.0.1:1/spans', 'database as a number'],
    ['redis+sentinel://:hunter2@one', '/GROUP'],
    ['redis+sentinel://one/group/db', '/GROUP'],
    ['redis+sentinel://one/group?password=hunter2', 'unknown parameter "password"'],
  ])('is refused as %s', (url, problem) => {
    expect(() => open(url)).toThrow(
      expect.objectContaining({ option: 'redis', message: expect.stringContaining(problem) }),
    );
    expect(() => open(url)).not.toThrow('hunter2');
  });

  it.each([
    ['that the server does not have', ['--databases', '1'], /out of range/],
    ['that the user may not select', ['--user', 'default', 'on', 'nopass', '~*', '+@all', '-select'], /NOPERM/],
  ])('with a database %s fails, and writes to no other', async (_, args, cause) => {
    const server = await started(startRedisProcess({ args }));
    const buffer = open(`${server.url}/1`);
    for (const call of [() => buffer.processSpans([span('a')]), () => buffer.checkHealth()]) {
      const error = await call().catch((error: Error) => error);
      expect(error).toMatchObject({ code: 'REDIS_ERROR', message: expect.stringMatching(cause) });
      expect(String(error)).toContain('Database 1 cannot be selected');
    }
    expect(await send(server, 'DBSIZE')).toBe(0);
  });

  it('keeps to its database when it loses the right to select it, and goes on once it has that back', async () => {
    const server = await started(startRedisProcess());
    const buffer = open(`${server.url}/1`);
    await buffer.ping();
    await send(server, 'ACL', 'SETUSER', 'default', '-select');
    await send(server, 'CLIENT', 'KILL', 'TYPE', 'normal');
    await expect(buffer.processSpans([span('a')])).rejects.toThrow('Database 1 cannot be selected');

    await send(server, 'ACL', 'SETUSER', 'default', '+select');
    await expect.poll(() => buffer.ping().then(() => true, String), { timeout: 20_000 }).toBe(true);
    await expectRoundTrip(buffer);
    expect(await send(server, 'DBSIZE')).toBe(0);
  });

  it('gives the passwords of a Sentinel group, in the library and on the command line', async () => {
    const primary = await started(startRedisProcess());
    await send(primary, 'ACL', 'SETUSER', 'app', 'on', '>d@ta', '+@all', '~*');
    const config = `requirepass guard\nsentinel monitor g 127.0.0.1 ${primary.port} 1`;
    const sentinel = await started(startRedisProcess({ args: ['--sentinel'], config }));
    const at = (group: string, password: string) =>
      `redis+sentinel://app:d%40ta@127.0.0.1:${sentinel.port}/${group}?sentinelPassword=${password}`;

    await expectRoundTrip(open(at('g', 'guard')));
    expect((await runCli(['stats', '--redis', at('g', 'guard')])).stdout).toMatch(/delivered +2/);
    const fails = (url: string, problem: RegExp) =>
      expect(open(url, { commandTimeoutMs: 1500 }).ping()).rejects.toThrow(problem);
    await Promise.all([fails(at('g', 'wrong'), /WRONGPASS/), fails(at('other', 'guard'), /No such master/)]);
  });
});
