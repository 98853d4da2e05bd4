// Earlier releases, built from this repository's history, for tests and benchmarks to run beside today's code.
import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { buildSync } from 'esbuild';

/** The release that wrote each storage format. */
export const RELEASES = { 1: 'd620405', 2: '511e652' };
export const LAST_RELEASE = RELEASES[2];

const ROOT = join(import.meta.dirname, '..');
/** From here, the release finds the project's dependencies. */
const CACHE = join(ROOT, 'node_modules/.cache/spans-buffer');

/**
 * Whether to run what needs this release, which a shallow clone or a copy without history lacks. In CI the answer is
 * always yes, so that a missing release fails there instead of being skipped.
 */
export function hasRelease(commit = LAST_RELEASE) {
  return Boolean(process.env.CI) || isInClone(commit);
}

function isInClone(commit: string) {
  return spawnSync('git', ['cat-file', '-e', `${commit}^{commit}`], { cwd: ROOT }).status === 0;
}

/** Returns a folder with the release's `dist/`. */
export function buildRelease(commit = LAST_RELEASE) {
  const folder = join(CACHE, commit);
  if (existsSync(folder)) return folder;
  if (!isInClone(commit)) throw new Error(`The release ${commit} is not in this clone. Run git fetch --unshallow.`);

  mkdirSync(CACHE, { recursive: true });
  const draft = mkdtempSync(`${folder}-`);
  try {
    const files = ['package.json', 'lua', 'scripts', 'src'];
    const archive = execFileSync('git', ['archive', commit, ...files], { cwd: ROOT, maxBuffer: Infinity });
    execFileSync('tar', ['-x'], { cwd: draft, input: archive });
    const embed = "import('./scripts/embed-lua.mjs').then(({ embedLua }) => embedLua())";
    execFileSync(process.execPath, ['--eval', embed], { cwd: draft });
    const sources = readdirSync(join(draft, 'src'), { recursive: true, encoding: 'utf8' });
    const entryPoints = sources.filter((file) => file.endsWith('.ts')).map((file) => join('src', file));
    buildSync({ absWorkingDir: draft, entryPoints, outdir: 'dist', format: 'esm', target: 'es2023' });
    renameSync(draft, folder);
  } catch (error) {
    rmSync(draft, { recursive: true, force: true });
    // Another process may have built it meanwhile.
    if (!existsSync(folder)) throw error;
  }
  return folder;
}

export function importRelease(commit = LAST_RELEASE): Promise<typeof import('../src/index.js')> {
  return import(pathToFileURL(join(buildRelease(commit), 'dist/index.js')).href);
}
