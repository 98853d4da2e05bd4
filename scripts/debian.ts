import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, readdir, rename, rm, writeFile } from 'node:fs/promises';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

const DEFAULT_CACHE_DIR = fileURLToPath(new URL('../node_modules/.cache/debian', import.meta.url));

export interface DebianProgram {
  path: string;
  /** Add this to the program's environment, so that it finds the libraries that were unpacked with it. */
  env: { LD_LIBRARY_PATH: string };
}

/**
 * Unpacks a package of this machine's distribution, with the dependencies that the machine lacks, into a cache
 * folder. It needs no root and installs nothing.
 */
export async function unpackDebianProgram(
  program: string,
  { packages = [program], cacheDir = DEFAULT_CACHE_DIR }: { packages?: string[]; cacheDir?: string } = {},
): Promise<DebianProgram> {
  const root = join(cacheDir, packages.join('+'));
  if (!existsSync(root)) await unpackAtomically(packages, cacheDir, root);

  const path = join(root, 'usr/bin', program);
  if (!existsSync(path)) throw new Error(`There is no ${program} in the packages ${packages.join(', ')}.`);
  return { path, env: { LD_LIBRARY_PATH: (await libraryFolders(root)).join(delimiter) } };
}

/** Racing processes each work in a folder of their own, and the first rename wins: no lock can go stale. */
async function unpackAtomically(packages: string[], cacheDir: string, root: string) {
  await mkdir(cacheDir, { recursive: true });
  const work = await mkdtemp(join(cacheDir, 'partial-'));
  try {
    for (const file of await download(packages, work)) await run('dpkg-deb', ['-x', file, 'root'], work);
    await rename(join(work, 'root'), root);
  } catch (error) {
    if (!existsSync(root)) throw error;
  } finally {
    await rm(work, { recursive: true, force: true });
  }
}

async function download(packages: string[], work: string) {
  await mkdir(join(work, 'lists/partial'), { recursive: true });
  await mkdir(join(work, 'cache/archives/partial'), { recursive: true });
  // The machine's own hooks would act on the machine's own cache.
  await writeFile(join(work, 'apt.conf'), '#clear APT::Update;\n');
  const settings = ['-c', 'apt.conf', '-o', `Dir::State::Lists=${work}/lists`, '-o', `Dir::Cache=${work}/cache`];
  const apt = (...args: string[]) => run('apt-get', [...settings, '-o', 'Acquire::Retries=3', ...args], work);

  await apt('update');
  const plan = await apt('install', '--simulate', '--no-install-recommends', ...packages);
  const missing = [...plan.matchAll(/^Inst (\S+)/gm)].map((match) => match[1]!);
  await apt('download', ...new Set([...packages, ...missing]));
  return (await readdir(work)).filter((file) => file.endsWith('.deb'));
}

async function libraryFolders(root: string) {
  const parents = [join(root, 'usr/lib'), join(root, 'lib')].filter((folder) => existsSync(folder));
  const folders = [...parents];
  for (const parent of parents) {
    const architectures = (await readdir(parent)).filter((name) => name.includes('-linux-'));
    folders.push(...architectures.map((name) => join(parent, name)));
  }
  return folders;
}

async function run(command: string, args: string[], cwd: string) {
  const env = { ...process.env, LC_ALL: 'C' };
  const { stdout } = await promisify(execFile)(command, args, { cwd, env, timeout: 100_000 });
  return stdout;
}
