import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, beforeEach, describe, expect, it, onTestFinished } from 'vitest';
import { readIngestSpan } from '../../src/formats/sentry/ingest-spans.js';
import { SpansBuffer } from '../../src/index.js';
import { readOtlpProtobuf } from '../../src/otlp.js';
import { otelExport } from '../formats/samples.js';
import { startCluster } from '../support/cluster.js';
import { startRedis, type TestRedis } from '../../scripts/redis.js';
import {
  CLI,
  fromLines,
  idOf,
  message,
  PATIENTLY,
  runCli,
  spanNumbers,
  start,
  startCli,
  toLines,
  TRACE,
} from './support.js';

let server: TestRedis;
let buffer: SpansBuffer;
let where: string[];
let prefixes = 0;

beforeAll(async () => void (server = await startRedis()));
afterAll(() => server.stop());

beforeEach(() => {
  const keyPrefix = `test${++prefixes}`;
  // Not the default count, so every command has to read it from Redis.
  buffer = new SpansBuffer({ redis: server.url, keyPrefix, shards: 3, rootTimeoutMs: 120_000, timeoutMs: 240_000 });
  where = ['--redis', server.url, '--key-prefix', keyPrefix];
});
afterEach(() => buffer.close());

const run = (...args: string[]) => runCli([...args, ...where]);
const toSpans = (messages: unknown[]) => messages.map((fields) => readIngestSpan(JSON.stringify(fields)));
const add = (messages: unknown[], now?: number) => buffer.processSpans(toSpans(messages), { now });
const upTo = (count: number) => Array.from({ length: count }, (_, index) => index + 1);
const traces = (count: number) => upTo(count).map((id) => message(id, null, { trace_id: idOf(id).repeat(2) }));
const sorted = (numbers: number[][]) => numbers.flat().sort((a, b) => a - b);

describe('stats', () => {
  it('shows the counts as a table', async () => {
    await add([message(1), message(2, 1), message(2, 1)]);
    const { stdout } = await run('stats');
    expect(stdout).toMatch(/accepted +2\n +duplicates +1\n/);
    expect(stdout).toMatch(/open +1\n/);
    expect(stdout).toMatch(/shards +3\n/);
  });

  it('prints a line of JSON for each reading with --watch', async () => {
    await add([message(1)]);
    const { child, output, ended } = startCli(['stats', '--json', '--watch', '0.05', ...where]);
    onTestFinished(async () => void (child.kill(), await ended));
    const latest = () => fromLines(output.stdout).at(-1);
    await expect.poll(latest, PATIENTLY).toMatchObject({ spans: { accepted: 1 }, shards: 3 });
    await add([message(2)]);
    await expect.poll(latest, PATIENTLY).toMatchObject({ spans: { accepted: 2 } });
  });

  it('asks for a Redis rather than guessing one', async () => {
    expect(await runCli(['stats'])).toMatchObject({ status: 2, stderr: expect.stringMatching(/--redis .*REDIS_URL/) });
  });
});

describe('list', () => {
  it('pages through a window by deadline', async () => {
    for (const id of upTo(5)) await add([message(id)], id * 1000);
    const window = ['--due-from', '122000', '--due-before', '1970-01-01T00:02:05Z'];
    const first = JSON.parse((await run('list', '--json', '--limit', '2', ...window)).stdout);
    expect(first.items.map((item: { segmentId: string }) => item.segmentId)).toEqual([idOf(2), idOf(3)]);

    const { stdout, stderr } = await run('list', '--cursor', first.next);
    expect(stdout).toMatch(new RegExp(`^PROJECT .*\n1 +${TRACE} +${idOf(4)} +1 .* yes .* ago\n$`));
    expect(stderr).toMatch(/^Previous page: --cursor \S+\n$/);
  });

  it('filters by project, and escapes its name', async () => {
    await add([message(1), message(2, null, { project_id: 'a\x1b[2J' })]);
    const { stdout } = await run('list', '--project-id', 'a\x1b[2J');
    expect(stdout.split('\n').slice(1)).toEqual([expect.stringMatching(/^a\\u001b\[2J /), '']);
  });

  it.each([
    ['--cursor', 'nonsense'],
    ['--due-from', '2026-01-31T12:00'],
  ])('refuses %s %s by name', async (flag, value) => {
    expect(await run('list', flag, value)).toMatchObject({ status: 2, stderr: expect.stringContaining(flag) });
  });
});

describe('inspect', () => {
  it('draws claimed and open segments, and what each is waiting for', async () => {
    await add([message(1), message(2, 1)]);
    await buffer.claimSegments({ force: true });
    await add([message(8, 7)]);
    const { stdout, status } = await run('inspect', '1', TRACE.toUpperCase());
    expect(stdout).toMatch(/claimed .* 1 attempt .*\nspan 1 .*\n└ span 2 /);
    expect(stdout).toMatch(new RegExp(`open .* waiting for span ${idOf(7)}\nspan 8 `));
    expect(status).toBe(0);
    expect((await buffer.stats()).segments).toMatchObject({ open: 1, claimed: 1 });
  });

  it('gives payloads as text in JSON, and binary ones as Base64', async () => {
    const span = { projectId: 1, traceId: 't', endTimestampPrecise: 1 };
    await buffer.processSpans([
      { ...span, spanId: 'a', payload: 'é' },
      { ...span, spanId: 'b', parentSpanId: 'a', payload: Buffer.from([0xff]) },
    ]);
    const { segments } = JSON.parse((await run('inspect', '1', 't', '--json')).stdout);
    expect(segments[0].spans).toMatchObject([{ payload: 'é' }, { payloadBase64: '/w==' }]);
  });

  it('finds a whole trace under any project, and converts its OTLP payloads', async () => {
    const whole = new SpansBuffer({ ...buffer.options, redis: server.url, groupBy: 'trace' });
    onTestFinished(() => whole.close());
    const { spans } = readOtlpProtobuf(otelExport().protobuf, { payload: 'otlp' });
    await whole.processSpans(spans);
    const { traceId } = spans[0]!;

    expect((await run('inspect', 'any', traceId)).stdout).toMatch(/\n\[cart\] GET \/cart +3\.38 s .*\n└ ✗ query /);
    const [child] = JSON.parse((await run('inspect', 'cart', traceId, '--json')).stdout).segments[0].spans;
    expect(JSON.parse(child.payload)).toMatchObject({ name: 'query', project_id: 'cart', is_segment: false });
    expect(Buffer.from(child.payloadBase64, 'base64')).toEqual(spans[0]!.payload);
  });

  it('fails for a trace that the buffer does not hold', async () => {
    expect(await run('inspect', '1', TRACE)).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('holds nothing'),
    });
  });
});

describe('drain', () => {
  it('prints every segment, over several passes, and empties the buffer', async () => {
    await add(traces(1200));
    const { stdout, stderr, status } = await run('drain');
    expect(sorted(spanNumbers(stdout))).toEqual(upTo(1200));
    expect([stderr, status]).toEqual(['Drained 1,200 segments.\n', 0]);
    expect((await buffer.stats()).spans).toMatchObject({ buffered: 0, delivered: 1200 });
  });

  it('fails while another flusher holds segments', async () => {
    await add(traces(3));
    await buffer.claimSegments({ force: true, limit: 1 });
    const { stdout, stderr, status } = await run('drain', '--json');
    expect(fromLines(stdout)).toHaveLength(2);
    expect(stderr).toContain('Not drained: 1 segment that other flushers hold');
    expect(status).toBe(1);
  });

  it('loses nothing when its reader has closed the pipe', async () => {
    await add(traces(40));
    const { child, ended } = startCli(['drain', ...where]);
    child.stdout.destroy();
    expect(await ended).toMatchObject({ status: 1, stderr: expect.stringContaining('still holds 40 segments') });
    expect(sorted(spanNumbers((await run('drain')).stdout))).toEqual(upTo(40));
  });

  it('loses nothing when its file fills up in the middle of a segment', async () => {
    await add(traces(40));
    const folder = mkdtempSync(join(tmpdir(), 'drain-test-'));
    onTestFinished(() => rmSync(folder, { recursive: true }));
    const env = { TARGET: join(folder, 'out'), TSX_DISABLE_CACHE: '1' };
    const command = ['-c', 'ulimit -f 4; exec "$@" > "$TARGET"', 'sh', process.execPath, ...CLI, 'drain', ...where];
    expect(await start('sh', command, env).ended).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('EFBIG'),
    });

    const wholeLines = readFileSync(env.TARGET, 'utf8').replace(/[^\n]*$/, '');
    expect(wholeLines).not.toBe('');
    expect(new Set(sorted(spanNumbers(wholeLines + (await run('drain')).stdout)))).toEqual(new Set(upTo(40)));
  });
});

it('reaches a Redis Cluster with --cluster, and asks for the flag when it is missing', async () => {
  const cluster = await startCluster();
  onTestFinished(() => cluster.stop());
  const args = ['replay', '--redis', cluster.servers[0].url, '--cluster', '--shards', '8'];
  const { stdout, status } = await runCli(args, { input: toLines(traces(50)) });
  expect([sorted(spanNumbers(stdout)), status]).toEqual([upTo(50), 0]);

  const withoutFlag = await runCli(['stats', '--redis', cluster.servers[0].url, '--command-timeout-ms', '2000']);
  expect(withoutFlag).toMatchObject({ status: 1, stderr: expect.stringContaining('Pass --cluster') });
});

it('says when --cluster names a single Redis', async () => {
  const { stderr, status } = await run('stats', '--cluster', '--command-timeout-ms', '2000');
  expect(stderr).toContain('cluster support disabled');
  expect(status).toBe(1);
});
