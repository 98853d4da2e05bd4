import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { PATIENCE } from '../support/http.js';
import { copySources, INSTALL_TIMEOUT_MS } from '../support/package.js';

function newClone() {
  const folder = mkdtempSync(join(tmpdir(), 'spans-buffer-clone-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  copySources(folder, ['sample', 'package-lock.json', '.npmrc']);
  return folder;
}

function start(cwd: string, [program, ...args]: [string, ...string[]], env: Record<string, string> = {}) {
  const child = spawn(program, args, { cwd, env: { ...process.env, ...env } });
  const output = { stdout: '', stderr: '' };
  child.stdout.on('data', (text) => (output.stdout += text));
  child.stderr.on('data', (text) => (output.stderr += text));
  return { output, status: once(child, 'close').then(([status]) => status) };
}

describe('a first npm start', { timeout: INSTALL_TIMEOUT_MS }, () => {
  it('draws the segments without compiling anything', async () => {
    const clone = newClone();
    const { output, status } = start(clone, ['npm', 'start'], { npm_config_prefer_offline: 'true' });

    expect(await status, output.stderr).toBe(0);
    expect(output.stdout.match(/^segment /gm)).toHaveLength(4);
    expect(existsSync(join(clone, 'node_modules/zstd-napi/package.json'))).toBe(true);
    expect(existsSync(join(clone, 'node_modules/zstd-napi/build'))).toBe(false);
  });

  it('shows progress while the install is silent, and says that it failed', async () => {
    const clone = newClone();
    writeFileSync(join(clone, 'npm'), '#!/bin/sh\nwhile [ -e wait ]; do sleep 0.1; done\nexit 1\n', { mode: 0o755 });
    writeFileSync(join(clone, 'wait'), '');
    const PATH = clone + delimiter + process.env.PATH;
    const { output, status } = start(clone, [process.execPath, 'scripts/setup.mjs'], { PATH });

    await expect.poll(() => output.stderr, PATIENCE).toMatch(/^Installing dependencies\n {2}still at it after \d+ s\n/);
    rmSync(join(clone, 'wait'));
    expect(await status).toBe(1);
    expect(output).toEqual({ stdout: '', stderr: expect.stringMatching(/"npm ci.*" failed/) });
  });
});
