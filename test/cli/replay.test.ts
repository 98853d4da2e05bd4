import { mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { Redis } from 'ioredis';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { expectedResults, type ExpectedSegment, hasInputs, inputPath } from '../support/inputs.js';
import { redisBinary, startRedis, type TestRedis } from '../../scripts/redis.js';
import { fromLines, message, PATIENTLY, runCli, spanNumbers, startCli, toLines } from './support.js';

let server: TestRedis;
let redis: Redis;
let folder: string;

beforeAll(async () => {
  server = await startRedis();
  redis = new Redis(server.url);
  folder = mkdtempSync(join(tmpdir(), 'replay-test-'));
});

afterAll(async () => {
  redis.disconnect();
  await server.stop();
  rmSync(folder, { recursive: true });
});

function file(name: string, content: string | Buffer): string {
  writeFileSync(join(folder, name), content);
  return join(folder, name);
}

const replay = (args: string[], input?: string) =>
  runCli(['replay', ...args], { input, env: { REDIS_URL: server.url } });
const roots = (count: number, from = 1) => Array.from({ length: count }, (_, index) => message(from + index));

describe('replay', () => {
  it('joins a segment across files and standard input, and leaves only other keys in Redis', async () => {
    await redis.set('spans:other', 'kept');
    const files = [
      file('a.json', JSON.stringify([message(3, 2)], null, 2)),
      file('b', gzipSync(toLines([message(1)]))),
    ];
    const { stdout, stderr, status } = await replay([...files, '-'], toLines([message(2, 1), message(3, 2)]));

    expect(spanNumbers(stdout)).toEqual([[1, 2, 3]]);
    expect(stderr).toBe('read 4, delivered 3 in 1 segment, duplicates 1, evicted 0, rejected 0\n');
    expect(status).toBe(0);
    expect(await redis.keys('*')).toEqual(['spans:other']);
    await redis.del('spans:other');
  });

  it('reports each bad record and file, delivers the rest, and fails', async () => {
    const large = message(4, 1, { name: 'x'.repeat(2000) });
    const path = file('bad.jsonl', `${toLines([message(1)])}{"span_id":\n${toLines([message(2, 1), large])}`);
    const missing = join(folder, 'missing');
    const { stdout, stderr, status } = await replay([missing, folder, path, '--max-span-bytes', '1000']);

    expect(spanNumbers(stdout)).toEqual([[1, 2]]);
    expect(stderr).toContain(`${missing}: Cannot read the file: no such file`);
    expect(stderr).toContain(`${folder}: Cannot read the file: it is a folder`);
    expect(stderr).toContain(`${path}:2: The record is not valid JSON`);
    expect(stderr).toMatch(/bad\.jsonl:4: payload .*1000/);
    expect(status).toBe(1);
  });

  it('passes buffer options on, and counts what the cap evicts', async () => {
    const children = [2, 3, 4].map((id) => message(id, 1, { end_timestamp: 110 - id }));
    const { stdout, stderr } = await replay(['--max-segment-spans', '2'], toLines([message(1), ...children]));
    expect(spanNumbers(stdout)).toEqual([[1, 2]]);
    expect(stderr).toContain('evicted 2');
  });

  it('names the flag whose value the buffer refuses', async () => {
    const { stderr, status } = await replay(['--max-segment-spans', '0']);
    expect(stderr).toMatch(/^error: --max-segment-spans /);
    expect(status).toBe(2);
  });

  it('counts deadlines in spans read, so a pause in the input changes nothing', async () => {
    const args = ['replay', '--redis', server.url, '--spans-per-second', '100', '--root-timeout-ms', '100'];
    const { child, output, ended } = startCli(args);
    child.stdin.write(toLines(roots(15)));
    // Ten spans are 100 ms: the first five segments are due, and no wait makes the others due.
    await expect.poll(() => spanNumbers(output.stdout).flat(), PATIENTLY).toEqual([1, 2, 3, 4, 5]);
    await new Promise((resolve) => setTimeout(resolve, 300));
    child.stdin.end(toLines([message(99, 15)]));

    const segments = spanNumbers((await ended).stdout);
    expect(segments).toHaveLength(15);
    expect(segments).toContainEqual([15, 99]);
  });

  it('prints segments by the real clock with --live, and the rest when it is interrupted', async () => {
    const { child, output, ended } = startCli(['replay', '--redis', server.url, '--live', '--root-timeout-ms', '50']);
    child.stdin.write(toLines([message(7, 6), message(1)]));
    await expect.poll(() => spanNumbers(output.stdout), PATIENTLY).toEqual([[1]]);
    child.kill('SIGINT');
    expect(spanNumbers((await ended).stdout)).toEqual([[1], [7]]);
    expect(await redis.dbsize()).toBe(0);
  });

  it.each([
    ['SIGINT', 130],
    ['SIGTERM', 143],
  ] as const)('cleans up on %s while its input is open', async (signal, expected) => {
    const { child, ended } = startCli(['replay', '--redis', server.url]);
    child.stdin.write(toLines(roots(1500)));
    await expect.poll(() => redis.dbsize(), PATIENTLY).toBeGreaterThan(100);
    child.kill(signal);
    expect((await ended).status).toBe(expected);
    expect(await redis.dbsize()).toBe(0);
  });

  it('ends quietly and cleans up when its reader closes the pipe', async () => {
    const { child, ended } = startCli(['replay', '--redis', server.url]);
    child.stdout.destroy();
    child.stdin.end(toLines(roots(50)));
    expect(await ended).toMatchObject({ status: 0, stderr: '' });
    expect(await redis.dbsize()).toBe(0);
  });

  it('delivers every span once from a file that does not fit in Redis', async () => {
    const small = await startRedis({ args: ['--maxmemory', '4mb'] });
    try {
      const spans = roots(12_000).map((span) => ({ ...span, trace_id: span.span_id.repeat(2) }));
      const { stdout, stderr, status } = await runCli(['replay', '--redis', small.url], { input: toLines(spans) });
      expect(stderr).toContain('printed early');
      expect(stderr).toContain('duplicates 0');
      const delivered = spanNumbers(stdout).flat();
      expect(delivered.sort((a, b) => a - b)).toEqual(spans.map((_, index) => index + 1));
      expect(status).toBe(0);
    } finally {
      await small.stop();
    }
  });

  it('starts a Redis from the PATH, and removes it afterwards', async () => {
    const binary = await redisBinary();
    const temporary = mkdtempSync(join(folder, 'tmp-'));
    const env = { ...binary.env, PATH: dirname(binary.path), TMPDIR: temporary, TSX_DISABLE_CACHE: '1' };
    const { stdout, status } = await runCli(['replay'], { input: toLines([message(1)]), env });
    expect([spanNumbers(stdout), status]).toEqual([[[1]], 0]);
    expect(readdirSync(temporary).filter((name) => name.includes('redis'))).toEqual([]);
  });

  it('says how to get a Redis when the PATH has none', async () => {
    const { stderr, status } = await runCli(['replay'], { env: { PATH: folder } });
    expect(stderr).toMatch(/apt install redis-server.*--redis URL/);
    expect(status).toBe(1);
  });

  it('keeps the password out of the message when Redis refuses it', async () => {
    const guarded = await startRedis({ args: ['--requirepass', 'right'] });
    try {
      const url = guarded.url.replace('//', '//:s3cret@');
      const { stderr, status } = await runCli(['replay', '--redis', url, '--command-timeout-ms', '1000']);
      expect(stderr).toMatch(/^error: .*WRONGPASS/);
      expect(stderr).not.toContain('s3cret');
      expect(status).toBe(1);
    } finally {
      await guarded.stop();
    }
  });
});

it.skipIf(!hasInputs)('gives the expected segments for every public sample file', async () => {
  // The ingest-spans files share span ids, which one run would count as duplicates.
  const runsAlone = ([name]: [string, unknown]) => name.startsWith('ingest-spans/');
  const all = expectedResults();
  for (const files of [all.filter((file) => !runsAlone(file)), ...all.filter(runsAlone).map((file) => [file])]) {
    const { stdout, status } = await replay(files.map(([name]) => inputPath(name)));
    const brief = (segment: ExpectedSegment) =>
      [segment.trace_id, segment.segment_id, segment.has_root_span, segment.spans].join();
    const printed = fromLines(stdout).map((segment) => brief({ ...segment, spans: segment.spans.length }));
    expect(printed.sort()).toEqual(files.flatMap(([, segments]) => segments.map(brief)).sort());
    expect(status).toBe(0);
  }
});
