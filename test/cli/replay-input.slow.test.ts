import { mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { resourceSpans, type SpanSpec, traceIdOf } from '../sampling/support.js';
import { hasInputs, inputPath } from '../support/inputs.js';
import { startRedis, type TestRedis } from '../../scripts/redis.js';
import { fromLines, message, runCli, spanNumbers, toLines, TRACE } from './support.js';

let server: TestRedis;
let folder: string;

beforeAll(async () => {
  server = await startRedis();
  folder = mkdtempSync(join(tmpdir(), 'replay-test-'));
});

afterAll(async () => {
  await server.stop();
  rmSync(folder, { recursive: true });
});

function file(name: string, content: string): string {
  writeFileSync(join(folder, name), content);
  return join(folder, name);
}

const replay = (args: string[], input?: string) => runCli(['replay', '--redis', server.url, ...args], { input });

describe('input without spans', () => {
  const logs = toLines([{ resourceLogs: [{}] }]);

  it('is a success when it is an empty request', async () => {
    expect(await replay([], '{"resourceSpans":[]}\n{}\n')).toMatchObject({ stdout: '', status: 0 });
  });

  it('is a failure when it holds something else', async () => {
    const { stderr, status } = await replay([], logs);
    expect([stderr.split('\n')[0], status]).toEqual(['<stdin>: The file has no spans, only OTLP logs (1).', 1]);
  });

  it('is only named when other files have spans', async () => {
    const { stderr, status } = await replay([file('logs', logs), '-'], toLines([message(1)]));
    expect([stderr, status]).toEqual([expect.stringContaining('logs: The file has no spans'), 0]);
  });

  it('is named once when it is of a foreign format, and counted in full', async () => {
    const { stderr, status } = await replay([], JSON.stringify(['1', '2'].map((id) => ({ traceId: TRACE, id }))));
    expect(stderr).toMatch(/^<stdin>:1: The record is Zipkin's JSON.*\nread 2, .* rejected 2\n$/);
    expect(status).toBe(1);
  });
});

describe('--sampling', () => {
  const requestOf = (traces: SpanSpec[][]) =>
    JSON.stringify({
      resourceSpans: traces.flatMap((spans, trace) => spans.map((span) => resourceSpans(traceIdOf(trace), span))),
    });

  it('prints the traces that the example keeps, and what each policy matches', async () => {
    const { stdout, stderr, status } = await replay(
      ['--sampling', 'examples/sampling.yaml'],
      requestOf([
        [{ id: 1 }, { id: 2, parent: 1, service: 'cart', status: 'error', endMs: 3000 }],
        [{ id: 3, endMs: 2500 }],
        [{ id: 4, attributes: { 'http.route': '/checkout' } }],
        [{ id: 5 }, { id: 6, parent: 5 }],
      ]),
    );
    expect(spanNumbers(stdout)).toEqual([[4], [3], [1, 2]]);
    expect(stderr).toMatch(/errors +keeps +1 +2\n +slow +keeps +2 +3\n +checkout +keeps +1 +1\n/);
    expect(stderr).toMatch(/kept +3 +4\n +checkout +1 +1\n +errors +1 +2\n +slow +1 +1\n +dropped +1 +2\n/);
    expect(stderr).toMatch(/read 6, delivered 4 in 3 segments, .* sampled out 2\n$/);
    expect(status).toBe(0);
  });

  it("tells an unset status from OK, and fills budgets by the spans' own times", async () => {
    const policies = file(
      'unset.yaml',
      `num_traces: 100_000
policies:
  - name: some
    type: and
    and:
      and_sub_policy:
        - { type: status_code, status_code: { status_codes: [UNSET] } }
        - { type: rate_limiting, rate_limiting: { spans_per_second: 1, burst_capacity: 1 } }`,
    );
    const traces: SpanSpec[] = [{ status: 'ok' }, { endMs: 2 }, { endMs: 3 }, { endMs: 60_000 }];
    const input = requestOf(traces.map((span, index) => [{ id: index + 1, ...span }]));
    const { stdout, stderr } = await replay(['--sampling', policies], input);
    expect(spanNumbers(stdout)).toEqual([[2], [4]]);
    expect(stderr).toContain(`${policies}:1:1: num_traces is ignored`);
  });

  it.each<[() => string[], RegExp]>([
    [() => ['--sampling', file('bad.yaml', '- name: a\n  type: adaptive')], /--sampling .*bad.yaml:2:3: .*"adaptive"/],
    [() => ['--sampling', join(folder, 'missing')], /--sampling .*missing: Cannot read the file/],
    [() => ['--sampling', 'examples/sampling.yaml', '--group-by', 'segment'], /--group-by cannot be "segment"/],
    [() => ['--decision-ttl-ms', '5'], /--decision-ttl-ms needs --sampling/],
  ])('stops at the start for fault %#', async (args, cause) => {
    expect(await replay(args())).toMatchObject({ status: 2, stderr: expect.stringMatching(cause) });
  });
});

it.runIf(hasInputs).each(hasInputs ? readdirSync(inputPath('field')) : [''])(
  'gives one segment for %s, which is modelled on a bug report',
  async (name) => {
    const { stdout, status } = await replay([inputPath(`field/${name}`)]);
    const segments = fromLines(stdout).map(({ segment_id, spans }) => [segment_id, spans.length]);
    const spans = name.startsWith('consumer-') ? 3 : 2;
    expect({ segments, status }).toEqual({ segments: [['a1a1a1a1a1a1a1a1', spans]], status: 0 });
  },
);
