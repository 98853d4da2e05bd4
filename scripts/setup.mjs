// Makes a fresh clone ready to run: installs the locked dependencies if they are missing, and embeds the Lua.
// Install scripts are left out, because they can compile for minutes. The arguments name the STEPS that a command needs.
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { embedLua } from './embed-lua.mjs';

const root = new URL('..', import.meta.url);
const examples = new URL('examples/', root);
const PROGRESS_MS = 10_000;

const STEPS = {
  examples: () => install(examples, "Installing the examples' dependencies"),

  // Without it the buffer takes the prebuilt binding, so only what imports it by name fails.
  zstd: () => build(root, 'zstd-napi', { JOBS: 'max' }),

  async kafka() {
    await STEPS.examples();
    // A build from source links to this machine's zlib and zstd. It is optimised, as the prebuilt client is.
    const env = { CKJS_LINKING: 'dynamic', CFLAGS: '-O2 -g0', CXXFLAGS: '-O2 -g0' };
    if (!(await build(examples, '@confluentinc/kafka-javascript', env))) process.exit(1);
  },
};

async function install(cwd, what) {
  if (existsSync(new URL('node_modules/.package-lock.json', cwd))) return;
  if (!(await run(what, 'npm ci --include=dev --ignore-scripts', cwd))) process.exit(1);
}

async function build(cwd, name, env) {
  const loads = spawnSync(process.execPath, ['--require', name, '--eval', ''], { cwd }).status === 0;
  return loads || run(`Fetching or compiling ${name}, which can take minutes`, `npm rebuild ${name}`, cwd, env);
}

/** Writes to standard error alone, which keeps a command's own output clean. */
async function run(what, command, cwd, env = {}) {
  const start = performance.now();
  const seconds = () => Math.round((performance.now() - start) / 1000);
  console.error(what);
  const ticker = setInterval(() => console.error(`  still at it after ${seconds()} s`), PROGRESS_MS);
  const child = spawn(command, { cwd, env: { ...process.env, ...env }, shell: true, stdio: ['ignore', 2, 2] });
  const [status] = await once(child, 'close');
  clearInterval(ticker);
  if (status !== 0) console.error(`"${command}" failed.`);
  return status === 0;
}

await install(root, 'Installing dependencies');
embedLua();
for (const step of process.argv.slice(2)) await STEPS[step]();
