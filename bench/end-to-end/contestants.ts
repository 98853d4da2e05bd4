import { cpSync, mkdtempSync, readdirSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { build } from 'esbuild';
import { buildRelease, hasRelease, LAST_RELEASE } from '../../scripts/release.js';

export const GATEWAY_NAMES = ['forward', 'sampling', 'print', 'protobufjs', 'release'] as const;
export type GatewayName = (typeof GATEWAY_NAMES)[number];

export interface Gateway {
  name: GatewayName;
  label: string;
  /** How long its back end takes to answer. */
  backEndDelayMs?: number;
  /** Node's arguments. */
  args(urls: { redis: string; backEnd: string }): string[];
}

/** Both timeouts. It is short, because the clock runs while the last segments wait it out. */
export const QUIET_MS = 250;

const ROOT = join(import.meta.dirname, '../..');
const MAIN = 'dist/cli/main.js';

/** Compiles the sources into a new folder, which leaves `dist/` to whoever is using it. */
export async function buildCopy() {
  const folder = mkdtempSync(join(tmpdir(), 'spans-buffer-bench-'));
  cpSync(join(ROOT, 'package.json'), join(folder, 'package.json'));
  symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'), 'junction');
  const sources = readdirSync(join(ROOT, 'src'), { recursive: true, encoding: 'utf8' }).filter((file) =>
    file.endsWith('.ts'),
  );
  const options = {
    absWorkingDir: ROOT,
    outdir: join(folder, 'dist'),
    platform: 'node',
    format: 'esm',
    target: 'es2023',
  } as const;
  await build({ ...options, entryPoints: sources.map((file) => join('src', file)) });
  await build({ ...options, entryPoints: ['bench/end-to-end/forwarder.ts'], bundle: true, packages: 'external' });
  return folder;
}

/** The last release is among them only where the repository's history holds it. */
export function gatewaysIn(built: string): Gateway[] {
  const serve = (folder: string, redis: string) => [
    ...[resolve(folder, MAIN), 'serve', '--port', '0', '--redis', redis],
    ...['--root-timeout-ms', String(QUIET_MS), '--timeout-ms', String(QUIET_MS)],
  ];
  const policies = join(ROOT, 'examples/sampling.yaml');
  const gateways: Gateway[] = [
    {
      name: 'forward',
      label: 'serve --forward',
      args: ({ redis, backEnd }) => [...serve(built, redis), '--forward', backEnd],
    },
    {
      name: 'sampling',
      label: 'serve --forward --sampling',
      args: ({ redis, backEnd }) => [...serve(built, redis), '--forward', backEnd, '--sampling', policies],
    },
    { name: 'print', label: 'serve, printing JSON', args: ({ redis }) => serve(built, redis) },
    {
      name: 'protobufjs',
      label: 'protobufjs, no buffer',
      args: ({ backEnd }) => [join(built, 'dist/forwarder.js'), backEnd],
    },
  ];
  if (!hasRelease()) return gateways;
  const label = `serve of ${LAST_RELEASE}, printing JSON`;
  return [...gateways, { name: 'release', label, args: ({ redis }) => serve(buildRelease(), redis) }];
}
