// Packs a copy of the project, installs the tarball elsewhere without install scripts, and uses it as a dependency.
import { spawn } from 'node:child_process';
import { mkdirSync, readdirSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { PATIENCE } from '../support/http.js';
import { type App, INSTALL_TIMEOUT_MS, manifest, ROOT, usePackage } from '../support/package.js';
import { started } from '../support/redis-rig.js';
import { startRedis } from '../../scripts/redis.js';

const SUBPATHS = Object.keys(manifest.exports)
  .filter((path) => /^\.\/\w+$/.test(path))
  .map((path) => path.slice(2));

const ROUND_TRIP = `
async function main() {
  const buffer = new SpansBuffer({ redis: process.env.REDIS_URL, keyPrefix: 'p' + process.pid });
  const span = { projectId: 1, traceId: 't', endTimestampPrecise: 1 };
  await buffer.processSpans([
    { ...span, spanId: 'b', parentSpanId: 'a', payload: 'child'.repeat(100) },
    { ...span, spanId: 'a', payload: 'root' },
  ]);
  await buffer.flushSegments(({ spans }) => console.log(spans.map((span) => span.payload).join()), { force: true });
  await buffer.close();
}
main();`;
const ROUND_TRIP_OUTPUT = `root,${'child'.repeat(100)}\n`;
const IMPORT = `import { SpansBuffer } from 'spans-buffer';`;

const install = usePackage();
let app: string;
let run: App['run'];
let write: App['write'];
beforeAll(async () => void ({ folder: app, run, write } = await install()), INSTALL_TIMEOUT_MS);

describe('the installed tarball', () => {
  it('works through import', async () => {
    expect(await run(process.execPath, [write('app.mjs', IMPORT + ROUND_TRIP)])).toBe(ROUND_TRIP_OUTPUT);
  });

  it('works through require', async () => {
    const program = write('app.cjs', `const { SpansBuffer } = require('spans-buffer');${ROUND_TRIP}`);
    expect(await run(process.execPath, [program])).toBe(ROUND_TRIP_OUTPUT);
  });

  it('works in an esbuild bundle', async () => {
    const outfile = join(app, 'out/bundle.cjs');
    const entryPoints = [write('bundled.mjs', IMPORT + ROUND_TRIP)];
    await build({ entryPoints, outfile, bundle: true, platform: 'node', logLevel: 'silent' });
    expect(await run(process.execPath, [outfile])).toBe(ROUND_TRIP_OUTPUT);
  });

  it('brings neither Sentry, nor OpenTelemetry, nor a Kafka client', () => {
    const installed = readdirSync(join(app, 'node_modules'));
    expect(installed).toContain('ioredis');
    expect(installed.filter((name) => /sentry|opentelemetry|kafka|confluent/.test(name))).toEqual([]);
  });

  it('serves metrics all the same', async () => {
    const { url } = await started(startRedis());
    const server = spawn(join(app, 'node_modules/.bin/spans-buffer'), ['serve', '--port', '0', '--redis', url]);
    onTestFinished(() => void server.kill('SIGKILL'));
    let log = '';
    server.stderr.on('data', (text) => (log += text));
    await expect.poll(() => log, PATIENCE).toMatch(/http:\/\/[\d.:]+\s/);
    const scrape = await fetch(`${/http:\/\/[\d.:]+/.exec(log)![0]}/metrics`);
    expect(await scrape.text()).toMatch(/^spans_buffer_redis_up\b.* 1$/m);
  });

  it('loads no adapter, reader or command with the core', async () => {
    const hook = `import { writeSync } from 'node:fs';
      export const load = (url, context, next) => (writeSync(1, url + '\\n'), next(url, context));`;
    write('hook.mjs', hook);
    const program = `import { register } from 'node:module';
      register('./hook.mjs', import.meta.url);
      await import('spans-buffer');`;
    const loaded = (await run(process.execPath, [write('loads.mjs', program)])).split('\n');
    expect(loaded).toContainEqual(expect.stringContaining('spans-buffer/dist/buffer/'));
    const unwanted = /dist\/(adapters|formats|cli)\/|prometheus|node_modules\/(commander|yaml|re2js)/;
    expect(loaded.filter((url) => unwanted.test(url))).toEqual([]);
  });

  it('runs its bin', async () => {
    const bin = join(app, 'node_modules/.bin/spans-buffer');
    expect(await run(bin, ['--version'])).toBe(`${manifest.version}\n`);
    expect((await run(bin, ['replay', join(ROOT, 'sample/spans.jsonl')])).trimEnd().split('\n')).toHaveLength(4);
  });

  it('loads every other entry point', async () => {
    const program = `for (const entry of ${JSON.stringify(SUBPATHS)})
      console.log(Object.keys(require('spans-buffer/' + entry)).length > 0);`;
    expect(await run(process.execPath, [write('entries.cjs', program)])).toBe('true\n'.repeat(SUBPATHS.length));
  });

  describe('with @types/node beside it', () => {
    beforeAll(() => {
      const types = join(app, 'node_modules/@types/node');
      mkdirSync(join(app, 'node_modules/@types'), { recursive: true });
      rmSync(types, { recursive: true, force: true });
      symlinkSync(join(ROOT, 'node_modules/@types/node'), types, 'junction');
    });

    it('has type declarations for every entry point that accept right use and refuse wrong use', async () => {
      const program = `import { SpansBuffer, type Segment } from 'spans-buffer';
        ${SUBPATHS.map((entry) => `export * as ${entry} from 'spans-buffer/${entry}';`).join('\n')}
        const buffer = new SpansBuffer({ redis: 'redis://127.0.0.1' });
        buffer.startFlusher((segment: Segment) => segment.spans.map((span) => span.payload.length));
        // @ts-expect-error A span needs its ids.
        buffer.processSpans([{ payload: '' }]);`;
      const files = [write('typed.mts', program), write('typed.cts', program)];
      const options = ['--noEmit', '--strict', '--module', 'nodenext', '--types', 'node', '--skipDefaultLibCheck'];
      expect(await run(process.execPath, [join(ROOT, 'node_modules/typescript/bin/tsc'), ...options, ...files])).toBe(
        '',
      );
    });
  });
});
