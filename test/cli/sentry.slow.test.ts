import { randomUUID } from 'node:crypto';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import * as Sentry from '@sentry/node';
import { afterAll, describe, expect, it, onTestFinished } from 'vitest';
import { startGateway } from '../../src/gateway.js';
import { readSamplingConfig } from '../../src/sampling.js';
import { readIngestSpan } from '../../src/sentry.js';
import { resourcesIn } from '../formats/forwarded.js';
import {
  classicSpan,
  envelope,
  otlpRequest,
  otlpSpan,
  STREAMED,
  streamedSpan,
  transaction,
} from '../formats/samples.js';
import { startBackEnd } from '../support/back-end.js';
import { runProgram } from '../support/example.js';
import { openBuffer, PATIENCE, senderTo } from '../support/http.js';
import { hasInputs, readInput } from '../support/inputs.js';
import { startRedis } from '../../scripts/redis.js';
import { fromLines, idOf, message, ROOT, runCli, toLines } from './support.js';

const redis = await startRedis();
const folder = mkdtempSync(join(tmpdir(), 'spans-buffer-'));
afterAll(() => (rmSync(folder, { recursive: true }), redis.stop()));

const ERRORS = join(folder, 'errors.yaml');
writeFileSync(ERRORS, 'policies: [{ name: errors, type: status_code, status_code: { status_codes: [ERROR] } }]');
const EXCLUSIVE = 'sentry.exclusive_time_ms';

interface Printed {
  span_id: string;
  parent_span_id?: string | null;
  name: string;
  start_timestamp: number;
  end_timestamp: number;
  attributes: Record<string, { value: unknown } | undefined>;
}

const printedSpans = (stdout: string): Printed[] => fromLines(stdout).flatMap(({ spans }) => spans);
const replay = (flags: string[], input?: string) =>
  runCli(['replay', '--redis', redis.url, ...flags], { input: input ?? '' });

async function serve(...flags: string[]) {
  const common = ['--port', '0', '--redis', redis.url, '--key-prefix', randomUUID(), '--root-timeout-ms', '1000'];
  const program = runProgram(['src/cli/main.ts', 'serve', ...common, ...flags]);
  const [, url] = await program.waitFor(/Listening on (\S+)\n/, 'stderr');
  const printed = () => printedSpans(program.stdout().slice(0, program.stdout().lastIndexOf('\n') + 1));
  return { ...program, ...senderTo(url!), url: url!, printed };
}

function initSentry(url: string, traceLifecycle: 'stream' | 'static') {
  const dsn = `${url.replace('//', '//key@')}/41`;
  Sentry.init({ dsn, tracesSampleRate: 1, traceLifecycle, defaultIntegrations: false });
  onTestFinished(async () => void (await Sentry.close()));
}

function request(name: string, work = () => {}) {
  Sentry.startNewTrace(() => Sentry.startSpan({ name }, () => Sentry.startSpan({ name: `in ${name}` }, work)));
}

describe('--enrich', () => {
  it("gives the sample's spans the time in which none of their children ran", async () => {
    const sample = readFileSync(join(ROOT, 'sample/spans.jsonl'), 'utf8');
    expect((await replay([], sample)).stdout).not.toContain(EXCLUSIVE);

    for (const { spans, segment_id } of fromLines((await replay(['--enrich'], sample)).stdout)) {
      const root = (spans as Printed[]).find(({ span_id }) => span_id === segment_id)!;
      for (const span of spans as Printed[]) {
        const children = (spans as Printed[]).filter(({ parent_span_id }) => parent_span_id === span.span_id);
        const edges = [span, ...children].flatMap((each) => [each.start_timestamp, each.end_timestamp]).sort();
        const covers = (each: Printed, i: number) =>
          each.start_timestamp <= edges[i]! && edges[i + 1]! <= each.end_timestamp;
        const alone = edges.map((edge, i) =>
          covers(span, i) && !children.some((child) => covers(child, i)) ? edges[i + 1]! - edge : 0,
        );
        expect(span.attributes[EXCLUSIVE]?.value).toBeCloseTo(1000 * alone.reduce((a, b) => a + b), 1.7);
        expect(span.attributes['sentry.segment.name']?.value).toBe(root.name);
      }
    }
    expect.assertions(1 + 2 * 21);
  });

  it('works in drain', async () => {
    const keyPrefix = randomUUID();
    const messages = [message(1), message(2, 1, { end_timestamp: 100.25 })];
    await openBuffer(redis, { keyPrefix }).processSpans(messages.map((each) => readIngestSpan(JSON.stringify(each))));
    const { stdout } = await runCli(['drain', '--enrich', '--redis', redis.url, '--key-prefix', keyPrefix]);
    expect(printedSpans(stdout).map(({ attributes }) => attributes[EXCLUSIVE]?.value)).toEqual([250, 750]);
  });
});

describe('a transaction with all its 1,000 children', () => {
  const spans = Array.from({ length: 1000 }, (_, index) => classicSpan({ span_id: idOf(index + 1) }));
  const full = envelope({}, { type: 'transaction' }, transaction({ spans }));

  it('comes whole out of replay', async () => {
    expect((await replay([], full)).stderr).toContain(
      'read 1,001, delivered 1,001 in 1 segment, duplicates 0, evicted 0',
    );
  });

  it('comes whole out of serve', async () => {
    const server = await serve();
    await server.postEnvelope(full);
    await expect.poll(() => server.printed().length, PATIENCE).toBeGreaterThan(0);
    expect(server.printed()).toHaveLength(1001);
  });

  it('is forwarded with its exclusive times', async () => {
    const backEnd = await startBackEnd();
    await (await serve('--forward', backEnd.url, '--enrich')).postEnvelope(full);
    await expect.poll(() => backEnd.accepted.length, PATIENCE).toBe(1001);
    const forwarded = backEnd.requests.flatMap(({ body }) => resourcesIn(body).flatMap(({ spans }) => spans));
    expect(forwarded.at(-1)!.attributes[EXCLUSIVE]).toEqual({ doubleValue: 14_500 });
  });
});

describe.each(['stream', 'static'] as const)("Sentry's SDK with traceLifecycle %s", (traceLifecycle) => {
  it("has a caught error keep its trace, and reach the back end under the project's name", async () => {
    const backEnd = await startBackEnd();
    const server = await serve('--forward', backEnd.url, '--sampling', ERRORS, '--project-name', '40=x, 41=checkout');
    initSentry(server.url, traceLifecycle);
    request('fine');
    request('failing', () => Sentry.captureException(new RangeError('no stock')));
    await Sentry.flush();

    await expect.poll(() => backEnd.accepted.sort(), PATIENCE).toEqual(['exception', 'failing', 'in failing']);
    const bodies = backEnd.requests.map(({ body }) => body);
    expect(new Set(bodies.flatMap(resourcesIn).map(({ service }) => service))).toEqual(new Set(['checkout']));
    expect(Buffer.concat(bodies).toString()).toMatch(/exception\.message.*no stock.*stacktrace.*sentry\.slow\.test/s);
    const metrics = await (await fetch(`${server.url}/metrics`)).text();
    expect(metrics).toContain('error_events_total{receiver="http",outcome="span"} 1\n');
  });
});

describe('serve, when it neither forwards nor samples', () => {
  it('counts an error event and prints no span for it', async () => {
    const server = await serve();
    initSentry(server.url, 'static');
    request('failing', () => Sentry.captureException(new Error('no stock')));
    await Sentry.flush();
    await expect
      .poll(
        () =>
          server
            .printed()
            .map(({ name }) => name)
            .sort(),
        PATIENCE,
      )
      .toEqual(['failing', 'in failing']);
    const metrics = await (await fetch(`${server.url}/metrics`)).text();
    expect(metrics).toContain('error_events_total{receiver="http",outcome="ignored"} 1\n');
  });
});

describe('serve --organization-id and --retention-days', () => {
  it.each([[[]], [['--sampling', ERRORS]]])('reach the spans of either sender, with the flags %j', async (flags) => {
    const server = await serve('--organization-id', '5', '--retention-days', '30', ...flags);
    const name = { key: 'service.name', value: { stringValue: 's'.repeat(200) } };
    await server.postOtlp(otlpRequest([otlpSpan({ parentSpanId: '', status: { code: 2 } })], [name]));
    await server.postEnvelope(envelope({}, { type: 'span' }, classicSpan({ parent_span_id: null, status: 'aborted' })));
    const expected = { organization_id: 5, retention_days: 30 };
    await expect.poll(server.printed, PATIENCE).toMatchObject([expected, expected]);
  });
});

it.each([
  ['--retention-days', '-1', /--retention-days must be a whole number/],
  ['--project-name', 'checkout', /as in 42=checkout/],
])('serve refuses %s %s', async (flag, value, cause) => {
  const { status, stderr } = await runCli(['serve', '--port', '0', flag, value]);
  expect([status, stderr]).toEqual([2, expect.stringMatching(cause)]);
});

it('replay --sampling keeps a trace for the error event in a file', async () => {
  const { contexts } = transaction();
  const error = envelope({}, { type: 'event' }, { timestamp: 9, contexts, exception: { values: [{ type: 'Oops' }] } });
  const input = `${error}\n${toLines([{}, { type: 'transaction' }, transaction({ spans: [] })])}`;
  const { stdout, status } = await replay(['--sampling', ERRORS], input);
  expect([status, printedSpans(stdout).map(({ name }) => name)]).toEqual([0, ['exception', 'GET /cart']]);
});

it("serve --sampling keeps a trace for a failed span of Sentry's that has no end", async () => {
  const server = await serve('--sampling', ERRORS);
  const root = streamedSpan({ span_id: idOf(1), parent_span_id: null, name: 'root' });
  const items = [streamedSpan({ status: 'error', end_timestamp: null }), root];
  const answer = await server.postEnvelope(envelope({}, STREAMED, { items }));
  expect(await answer.json()).toMatchObject({ rejected_spans: 1 });
  await expect.poll(server.printed, PATIENCE).toMatchObject([{ name: 'root' }]);
});

describe('a span that is sent while it runs, and again when it has failed', () => {
  const snapshot = otlpSpan({ parentSpanId: '', name: 'run' });
  const final = { ...snapshot, endTimeUnixNano: '30000000000', status: { code: 2 } };
  const failed = expect.objectContaining({ name: 'run', status: 'error' });

  it('has its failed copy delivered by replay --sampling', async () => {
    const { stdout } = await replay(['--sampling', ERRORS], `${otlpRequest([snapshot])}\n${otlpRequest([final])}`);
    expect(printedSpans(stdout)).toEqual([expect.objectContaining({ status: 'ok' }), failed]);
  });

  it('has it delivered by serve --sampling, also from one request', async () => {
    const server = await serve('--sampling', ERRORS);
    await server.postOtlp(otlpRequest([snapshot, final]));
    await expect.poll(server.printed, PATIENCE).toContainEqual(failed);
  });

  it.skipIf(!hasInputs)('has it delivered from snapshot-then-final.json', async () => {
    const { stdout, status } = await replay(
      ['--sampling', ERRORS],
      readInput('senders/snapshot-then-final.json').toString(),
    );
    expect([status, printedSpans(stdout)]).toEqual([0, expect.arrayContaining([failed])]);
  });
});

it('a gateway with beforeBuffer keeps a trace for a failed OTLP span that has no end', async () => {
  const delivered: string[] = [];
  const gateway = await startGateway({
    port: 0,
    buffer: { redis: redis.url, keyPrefix: randomUUID(), rootTimeoutMs: 50 },
    sampling: (await readSamplingConfig(readFileSync(ERRORS))).sampling,
    beforeBuffer: (span) => span,
    onSegment: ({ spans }) => delivered.push(...spans.map(({ spanId }) => spanId)),
  });
  onTestFinished(async () => void (await gateway.stop()));
  const spans = [
    otlpSpan({ endTimeUnixNano: undefined, status: { code: 2 } }),
    otlpSpan({ spanId: idOf(1), parentSpanId: '' }),
  ];
  const answer = await senderTo(gateway.url).postOtlp(otlpRequest(spans));
  expect(await answer.text()).toContain('no end time');
  await expect.poll(() => delivered, PATIENCE).toEqual([idOf(1)]);
});
