// The commands, sampling whole traces.
import { afterAll, describe, expect, it, onTestFinished } from 'vitest';
import { resourceSpans, type SpanSpec, traceIdOf } from '../sampling/support.js';
import { startBackEnd } from '../support/back-end.js';
import { startRedis } from '../../scripts/redis.js';
import { fromLines, PATIENTLY, runCli, startCli } from './support.js';

const SAMPLING = ['--sampling', 'examples/sampling.yaml'];
const FAILED = { status: 'error' } as const;
// The example's policies keep neither by chance.
const [A, B] = [traceIdOf('a'), traceIdOf('b')];

const redis = await startRedis();
afterAll(() => redis.stop());

const requestOf = (traceId: string, specs: SpanSpec[]) => ({
  resourceSpans: specs.map((spec) => resourceSpans(traceId, spec)),
});

function withoutEnd(request: ReturnType<typeof requestOf>) {
  Reflect.deleteProperty(request.resourceSpans.at(-1)!.scopeSpans[0]!.spans[0]!, 'endTimeUnixNano');
  return request;
}

const ROOT = { id: 1, name: 'root' };
const ERROR = { id: 2, parent: 1, name: 'error', ...FAILED };
const CASES: [string, object, string[]][] = [
  ['has 3 MB', requestOf(A, [ROOT, { ...ERROR, attributes: { body: 'x'.repeat(3e6) } }]), ['error', 'root']],
  [
    'has the id of its client span',
    requestOf(A, [ROOT, { id: 2, parent: 1, name: 'client' }, ERROR]),
    ['client', 'error', 'root'],
  ],
  ['has no end time', withoutEnd(requestOf(A, [ROOT, ERROR])), ['root']],
];

async function serve(args: string[]) {
  const [backEnd, keyPrefix] = [await startBackEnd(), `sampling-${Math.random()}`];
  const where = ['--redis', redis.url, '--key-prefix', keyPrefix];
  const { child, output, ended } = startCli(['serve', ...where, '--port', '0', '--forward', backEnd.url, ...args]);
  onTestFinished(async () => void (child.kill('SIGKILL'), await ended));
  await expect.poll(() => output.stderr, PATIENTLY).toMatch(/OTLP endpoint/);
  const url = /OTLP endpoint +(\S+)/.exec(output.stderr)![1]!;
  const post = (request: object) =>
    fetch(url, { method: 'POST', headers: { 'content-type': 'application/json' }, body: JSON.stringify(request) });
  const metrics = async () => (await fetch(new URL('/metrics', url))).text();
  return { post, metrics, where, accepted: () => backEnd.accepted.toSorted() };
}

describe.each(CASES)('a trace whose only error %s', (_, request, names) => {
  it('is kept by serve', async () => {
    const { post, accepted } = await serve([...SAMPLING, '--root-timeout-ms', '300']);
    await post(request);
    await expect.poll(accepted, PATIENTLY).toEqual(names);
  });

  it('is kept by replay', async () => {
    const { stdout } = await runCli(['replay', ...SAMPLING], { input: JSON.stringify(request) });
    expect(
      fromLines(stdout)
        .flatMap(({ spans }) => spans.map(({ name }: { name: string }) => name))
        .sort(),
    ).toEqual(names);
  });
});

it("keeps a trace whose only error is a span of Sentry's without an end time", async () => {
  const span = {
    project_id: 1,
    trace_id: A,
    start_timestamp: 1,
    name: 'root',
    span_id: '1'.repeat(16),
    end_timestamp: 1.1,
  };
  const error = { ...span, span_id: '2'.repeat(16), status: 'error', end_timestamp: undefined };
  const { stdout } = await runCli(['replay', ...SAMPLING], {
    input: `${JSON.stringify(span)}\n${JSON.stringify(error)}\n`,
  });
  expect(fromLines(stdout)).toMatchObject([{ spans: [{ name: 'root' }] }]);
});

it('forwards two different spans that share an id without sampling too, and a repeat once', async () => {
  const { post, accepted } = await serve(['--root-timeout-ms', '300']);
  for (const name of ['client', 'server', 'client']) await post(requestOf(A, [{ id: 2, parent: 1, name }]));
  await post(requestOf(A, [ROOT]));
  await expect.poll(accepted, PATIENTLY).toEqual(['client', 'root', 'server']);
});

it('tells an operator what became of each trace and of its late spans', async () => {
  const { post, metrics, where, accepted } = await serve([
    ...SAMPLING,
    '--root-timeout-ms',
    '300',
    '--timeout-ms',
    '500000',
  ]);
  const stats = async () => JSON.parse((await runCli(['stats', ...where, '--json'])).stdout);
  await post(requestOf(B, [ROOT]));
  await post(requestOf(A, [ROOT, ERROR]));
  await expect.poll(async () => (await stats()).spans.delivered, PATIENTLY).toBe(3);
  await post(requestOf(B, [ERROR]));
  await post(requestOf(A, [{ id: 3, parent: 1, name: 'late' }]));
  await post(requestOf(traceIdOf('c'), [{ id: 3, parent: 1 }]));
  // It has no root, and would otherwise wait for minutes.
  await expect.poll(accepted, PATIENTLY).toEqual(['error', 'late', 'root']);
  await expect.poll(metrics, PATIENTLY).toMatch(/^spans_buffer_sampling_late_spans_total\{.*wanted="true".*\} 1$/m);
  expect(await metrics()).toMatch(/^spans_buffer_sampling_lateness\w*_count\{.*\} 1$/m);

  const inspect = (traceId: string) => runCli(['inspect', ...where, 'any', traceId]);
  const [kept, dropped, open, unknown] = await Promise.all([A, B, traceIdOf('c'), traceIdOf('d')].map(inspect));
  expect(kept!.stderr).toContain('Sampling kept this trace by the policy "errors".');
  expect(dropped!.stderr).toContain('Sampling dropped this trace because no policy kept it.');
  expect(open!.stdout).toContain('waiting for its root');
  expect(unknown!.stderr).toContain('It remembers no sampling verdict');
  expect((await runCli(['stats', ...where])).stdout).toMatch(
    /late for a dropped trace +1\n +a policy would have kept +1\n/,
  );
});
