import { randomUUID } from 'node:crypto';
import { delimiter, dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, describe, expect, it, onTestFinished } from 'vitest';
import { runProgram } from '../support/example.js';
import {
  drain,
  envelopeOf,
  namesOf,
  openBuffer,
  openSocket,
  otlpOf,
  PATIENCE,
  senderTo,
  sentrySpan,
} from '../support/http.js';
import { startProxy } from '../support/proxy.js';
import { redisBinary, startRedis } from '../../scripts/redis.js';

const redis = await startRedis();
afterAll(() => redis.stop());

const SUCCESS = { code: 0, signal: null };

function run(flags: string[], env?: Record<string, string>) {
  return runProgram(['src/cli/main.ts', 'serve', '--port', '0', ...flags], env);
}

async function listening(program: ReturnType<typeof run>) {
  const [, url, port] = await program.waitFor(/Listening on (http:\/\/127\.0\.0\.1:(\d+))\n/, 'stderr');
  return { ...program, ...senderTo(url), url, port: Number(port) };
}

/** Starts `serve`, and opens the same buffer beside it. */
async function serve(flags: string[] = [], env?: Record<string, string>) {
  const keyPrefix = randomUUID();
  const program = run(['--redis', redis.url, '--key-prefix', keyPrefix, '--shards', '2', ...flags], env);
  return { ...(await listening(program)), buffer: openBuffer(redis, { keyPrefix }) };
}

it('prints the segments of both routes as JSON lines, and counts them at /metrics', async () => {
  const server = await serve(['--root-timeout-ms', '50']);
  await server.postEnvelope(envelopeOf('a', sentrySpan('bad', { trace_id: null })));
  await server.postOtlp(otlpOf({ checkout: ['b'] }));
  await server.post('/private/path', '');
  await server.waitFor(/\n.+\n/);

  const segments = server
    .stdout()
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  expect(segments.sort((a, b) => a.spans[0].name.localeCompare(b.spans[0].name))).toMatchObject([
    { project_id: 7, has_root_span: true, spans: [{ name: 'a' }] },
    { project_id: 'checkout', has_root_span: true, spans: [{ name: 'b' }] },
  ]);

  const metrics = await (await fetch(`${server.url}/metrics`)).text();
  expect(metrics).toContain('spans_buffer_receiver_dropped_spans_total{receiver="http",reason="invalid"} 1\n');
  expect(metrics).toContain('spans_buffer_receiver_dropped_spans_total{receiver="http",reason="unavailable"} 0\n');
  expect(metrics).toContain('spans_buffer_receiver_requests_total{route="otlp",status="200"} 1\n');
  expect(metrics).toContain('spans_buffer_receiver_requests_total{route="unknown",status="404"} 1\n');
  expect(metrics).toMatch(/^spans_buffer_\w+.*accepted.* 2$/m);
  expect(metrics).not.toMatch(new RegExp(`checkout|private|${segments[0].trace_id}`));

  expect(await server.stop()).toEqual(SUCCESS);
  expect(server.stderr()).toContain('Stopped after printing 2 segments. Spans dropped: 1 invalid.');
});

it('applies its flags, and takes credentials from the environment', async () => {
  const server = await serve(
    [
      ...['--allow-origin', 'https://shop.example', '--max-body-bytes', '1000'],
      ...['--rate-limit', '1', '--rate-limit-window-ms', '3600000', '--format', 'tree', '--root-timeout-ms', '50'],
    ],
    { SPANS_BUFFER_DSN_KEYS: '7:first, 7:second', SPANS_BUFFER_BEARER_TOKEN: 'third' },
  );
  const statusOf = async (key: string, body = envelopeOf('drawn'), origin = 'https://shop.example') =>
    (await server.post(`/api/7/envelope/?sentry_key=${key}`, body, { origin })).status;

  expect(await statusOf('wrong')).toBe(403);
  expect(await statusOf('first', '{}', 'https://other.example')).toBe(403);
  expect(await statusOf('first', '{}'.padEnd(1001))).toBe(413);
  expect(await statusOf('first')).toBe(200);
  expect(await statusOf('second')).toBe(429);
  expect((await fetch(`${server.url}/metrics`)).status).toBe(401);
  expect((await fetch(`${server.url}/metrics`, { headers: { authorization: 'Bearer third' } })).status).toBe(200);
  await server.waitFor(/drawn.*100\.0 ms/);
  expect(server.stderr()).not.toMatch(/first|second|third/);
});

it.each([
  [['--host', '0.0.0.0'], /--host .*--dsn-key or --bearer-token.*--allow-unauthenticated/],
  [['--dsn-key', 'hunter2'], /--dsn-key must be a project and its key/],
  [['--allow-origin', 'shop.example'], /--allow-origin takes origins/],
  [['--port', String(redis.port)], /--port \d+ is in use/],
])('refuses to start with %j', async (flags, message) => {
  const program = run(['--redis', redis.url, ...flags]);
  expect((await program.exited).code).toBeGreaterThan(0);
  expect(program.stderr()).toMatch(message);
  expect(program.stderr()).not.toMatch(/hunter2|Listening/);
});

it('still answers a scrape during an outage', async () => {
  const proxy = await startProxy(redis);
  onTestFinished(() => proxy.stop());
  const flags = ['--redis', proxy.url, '--key-prefix', 'scraped', '--command-timeout-ms', '600000'];
  const server = await listening(run(flags));
  const scrape = async () => (await fetch(`${server.url}/metrics`)).text();
  await server.postEnvelope(envelopeOf('a'));
  expect(await scrape()).toContain('spans_buffer_buffered{prefix="scraped"} 1\n');

  proxy.refuse();

  expect(await scrape()).toContain('spans_buffer_receiver_requests_total{route="envelope",status="200"} 1\n');
});

describe('on SIGTERM', () => {
  it('answers the request in progress, and leaves open segments in a shared Redis', async () => {
    const server = await serve();
    const envelope = envelopeOf('in flight');
    const connection = await openSocket(server.port);
    await connection.startPost(envelope.length);

    const exited = server.stop();
    await server.waitFor(/Stopping/, 'stderr');
    connection.socket.write(envelope);

    await connection.waitFor(/200 OK/);
    expect(await exited).toEqual(SUCCESS);
    expect(server.stdout()).toBe('');
    expect(namesOf(await drain(server.buffer))).toEqual(['in flight']);
  });

  it('prints everything that a throwaway Redis holds', async () => {
    const { path, env } = await redisBinary();
    const server = await listening(run([], { ...env, PATH: dirname(path) + delimiter + process.env.PATH }));
    await server.postEnvelope(envelopeOf(...Array.from({ length: 600 }, (_, index) => `span ${index}`)));

    expect(await server.stop()).toEqual(SUCCESS);

    expect(new Set(server.stdout().match(/span \d+/g)).size).toBe(600);
  });

  it('stops during an outage, which it logs without a line for each request', async () => {
    const proxy = await startProxy(redis);
    onTestFinished(() => proxy.stop());
    const server = await listening(
      run(['--redis', proxy.url, '--key-prefix', 'outage', '--command-timeout-ms', '2000']),
    );
    proxy.refuse();

    const responses = await Promise.all(Array.from({ length: 20 }, () => server.postEnvelope(envelopeOf('a'))));

    expect(responses.map(({ status }) => status)).toEqual(Array(20).fill(503));
    expect(await server.stop()).toEqual(SUCCESS);
    expect(server.stderr()).toContain('Redis');
    expect(server.stderr().split('\n').length).toBeLessThan(15);
  });
});

describe('a segment', () => {
  it('is acknowledged only after its output is written', async () => {
    const server = await serve(['--root-timeout-ms', '50']);
    const root = sentrySpan('root');
    const child = { trace_id: root.trace_id, parent_span_id: root.span_id, is_segment: false };
    // Far more than a pipe holds.
    const children = Array.from({ length: 8 }, () => sentrySpan('x'.repeat(500_000), child));
    server.child.stdout.pause();

    await server.postEnvelope(envelopeOf(root, ...children));
    await expect.poll(async () => (await server.buffer.stats()).segments.claimed, PATIENCE).toBe(1);
    await sleep(500);

    expect((await server.buffer.stats()).spans).toMatchObject({ buffered: 9, delivered: 0 });
    server.child.stdout.resume();
    await expect.poll(async () => (await server.buffer.stats()).spans.delivered, PATIENCE).toBe(9);
    await server.waitFor(/\n/);
    expect(JSON.parse(server.stdout()).spans).toHaveLength(9);
  });

  it('stays in Redis when the output is closed, and the server stops with a failure', async () => {
    const server = await serve(['--root-timeout-ms', '50']);
    server.child.stdout.destroy();

    await server.postEnvelope(envelopeOf('unprinted'));

    expect((await server.exited).code).toBeGreaterThan(0);
    expect(server.stderr()).toContain('Cannot write to standard output');
    await expect.poll(async () => namesOf(await drain(server.buffer)), PATIENCE).toEqual(['unprinted']);
  });
});
