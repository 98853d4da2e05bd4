import { cpSync, mkdtempSync, readdirSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { build } from 'esbuild';

const ROOT = join(import.meta.dirname, '..');

let built: Promise<typeof import('../src/index.js')> | undefined;

/** The library as users get it. Under tsx it would pay for naming each closure, which the last release does not. */
export function importBuild() {
  return (built ??= buildCopy().then((folder) => {
    process.on('exit', () => rmSync(folder, { recursive: true }));
    return import(pathToFileURL(join(folder, 'dist/index.js')).href);
  }));
}

/** Compiles the sources into a new folder, which leaves `dist/` to whoever is using it. */
export async function buildCopy() {
  const folder = mkdtempSync(join(tmpdir(), 'spans-buffer-bench-'));
  cpSync(join(ROOT, 'package.json'), join(folder, 'package.json'));
  symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'), 'junction');
  const files = readdirSync(join(ROOT, 'src'), { recursive: true, encoding: 'utf8' });
  const entryPoints = files.filter((file) => file.endsWith('.ts')).map((file) => join('src', file));
  const outdir = join(folder, 'dist');
  await build({ absWorkingDir: ROOT, entryPoints, outdir, platform: 'node', format: 'esm', target: 'es2023' });
  return folder;
}
