import { execFile } from 'node:child_process';
import { cpSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, beforeAll } from 'vitest';
import { startRedis, type TestRedis } from '../../scripts/redis.js';

export const ROOT = join(import.meta.dirname, '../..');
export const manifest = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
export const INSTALL_TIMEOUT_MS = 300_000;

const SOURCES = ['src', 'lua', 'docs', 'scripts', 'package.json', 'tsconfig.json', '.gitignore'];

export interface App {
  folder: string;
  /** Gives the file's path. */
  write(name: string, code: string): string;
  /** Gives standard output, and rejects unless the program succeeds. `REDIS_URL` names a Redis of the test file's own. */
  run(program: string, args: string[]): Promise<string>;
}

export function copySources(folder: string, others: string[] = []) {
  for (const source of [...SOURCES, ...others]) cpSync(join(ROOT, source), join(folder, source), { recursive: true });
}

/** Packs a copy of the project. The result installs that tarball in a new project, after other packages if any are named. */
export function usePackage(): (...others: string[]) => Promise<App> {
  let home: string;
  let redis: TestRedis;

  function newApp(): App {
    const folder = mkdtempSync(join(home, 'app-'));
    const inherited = Object.entries(process.env).filter(([name]) => !/^(SENTRY|OTEL|SPANS_BUFFER)_/.test(name));
    const env = { ...Object.fromEntries(inherited), REDIS_URL: redis.url };
    return {
      folder,
      write: (name, code) => (writeFileSync(join(folder, name), code), join(folder, name)),
      async run(program, args) {
        try {
          return (await promisify(execFile)(program, args, { cwd: folder, env })).stdout;
        } catch (error) {
          // The compiler explains itself on standard output, which the error's message leaves out.
          throw new Error(`${error}\n${(error as { stdout?: string }).stdout}`, { cause: error });
        }
      },
    };
  }

  beforeAll(async () => {
    home = mkdtempSync(join(tmpdir(), 'spans-buffer-package-'));
    redis = await startRedis();
    const copy = newApp();
    copySources(copy.folder);
    symlinkSync(join(ROOT, 'node_modules'), join(copy.folder, 'node_modules'), 'junction');
    await copy.run('npm', ['pack', '--pack-destination', home]);
  }, INSTALL_TIMEOUT_MS);

  afterAll(async () => {
    await redis?.stop();
    rmSync(home, { recursive: true, force: true });
  });

  return async (...others) => {
    const app = newApp();
    app.write('package.json', '{ "private": true }');
    const install = (...names: string[]) =>
      app.run('npm', ['install', ...names, '-E', '--ignore-scripts', '--prefer-offline', '--no-audit', '--no-fund']);
    if (others.length > 0) await install(...others);
    await install(join(home, `${manifest.name}-${manifest.version}.tgz`));
    return app;
  };
}
