import { spawn } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { findRedisServer, startRedisServer } from '../../src/cli/redis-server.js';
import { send, until } from './redis-admin.js';
import { startRedisProcess } from '../../scripts/redis.js';

vi.mock('node:crypto', { spy: true });
afterEach(() => vi.unstubAllEnvs());

async function start(...args: string[]) {
  const server = await startRedisProcess({ args });
  onTestFinished(() => server.stop());
  return server;
}

function useEmptyPath() {
  const dir = mkdtempSync(join(tmpdir(), 'path-'));
  onTestFinished(() => rmSync(dir, { recursive: true }));
  vi.stubEnv('PATH', dir);
  vi.stubEnv('REDIS_SERVER', undefined);
  return dir;
}

describe('a throwaway Redis', () => {
  it('restarts on the same port and folder, and leaves nothing when it stops', async () => {
    const server = await start('--appendonly', 'yes', '--appendfsync', 'always');
    const firstPid = server.pid;
    await send(server, 'SET', 'key', 'kept');
    await server.restart();
    expect(server.pid).not.toBe(firstPid);
    expect(await send(server, 'GET', 'key')).toBe('kept');

    await server.stop();
    expect([server.pid, existsSync(server.dir)]).toEqual([undefined, false]);
  });

  it('takes another port when the first is in use', async () => {
    const first = await start();
    vi.mocked(randomInt).mockImplementationOnce(() => first.port);
    const second = await start();
    expect(second.port).not.toBe(first.port);
    expect(vi.mocked(randomInt).mock.results.at(-2)!.value).toBe(first.port);
  });

  it('ends when the process that started it is killed', async () => {
    const program = `
      const { startRedisProcess } = await import('./scripts/redis.ts');
      console.log((await startRedisProcess()).dir);`;
    const parent = spawn(process.execPath, ['--import', 'tsx', '--input-type=module', '--eval', program]);
    const dir = String(await once(parent.stdout, 'data')).trim();
    expect(existsSync(dir)).toBe(true);
    parent.kill('SIGKILL');
    // The folder goes only after the server.
    await until('the folder is gone', () => !existsSync(dir), 20_000);
  });

  it("passes on the server's reason for not starting", async () => {
    await expect(start('--no-such-setting', 'yes')).rejects.toThrow(/ended before it was ready[^]*no-such-setting/);
  });

  it('falls back on valkey-server, past a folder named redis-server', () => {
    const dir = useEmptyPath();
    mkdirSync(join(dir, 'redis-server'));
    writeFileSync(join(dir, 'valkey-server'), '', { mode: 0o755 });
    expect(findRedisServer()).toEqual({ path: join(dir, 'valkey-server') });
  });

  it('takes the program that REDIS_SERVER names, and no other in its place', () => {
    const dir = useEmptyPath();
    for (const name of ['redis-server', 'other']) writeFileSync(join(dir, name), '', { mode: 0o755 });
    for (const name of ['other', join(dir, 'other')]) {
      vi.stubEnv('REDIS_SERVER', name);
      expect(findRedisServer()).toEqual({ path: join(dir, 'other') });
    }
    vi.stubEnv('REDIS_SERVER', join(dir, 'missing'));
    expect(findRedisServer).toThrow(/REDIS_SERVER is ".*missing"/);
  });

  it('says how to get a server when the PATH has none', async () => {
    useEmptyPath();
    await expect(startRedisServer()).rejects.toThrow(/no redis-server or valkey-server on the PATH.*apt install/);
  });
});
