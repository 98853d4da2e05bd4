import { randomUUID } from 'node:crypto';
import { EventEmitter, once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { connect } from 'node:http2';
import { type AddressInfo, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { delimiter, dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, describe, expect, it, onTestFinished } from 'vitest';
import type { SpansBufferOptions } from '../../src/index.js';
import { readOtlpJson } from '../../src/otlp.js';
import { startBackEnd } from '../support/back-end.js';
import { runProgram } from '../support/example.js';
import { envelopeOf, hexId, openBuffer, otlpOf, otlpSpan, PATIENCE, senderTo } from '../support/http.js';
import { encode, OtlpResponse, protobufOf } from '../../scripts/otlp-types.js';
import { redisBinary, startRedis } from '../../scripts/redis.js';
import { idOf } from './support.js';

const redis = await startRedis();
afterAll(() => redis.stop());

/** How long the back end stays down. FORWARD_OUTAGE_SECONDS=60 gives the full minute. */
const OUTAGE_MS = Number(process.env.FORWARD_OUTAGE_SECONDS ?? 1.5) * 1000;
const PROTOBUF = { 'content-type': 'application/x-protobuf' };

const cli = (args: string[], env?: Record<string, string>) => runProgram(['src/cli/main.ts', ...args], env);

async function serve(url: string, flags: string[], env?: Record<string, string>) {
  const program = cli(['serve', '--port', '0', '--forward', url, '--root-timeout-ms', '50', ...flags], env);
  const [, own] = await program.waitFor(/Listening on (\S+)\n/, 'stderr');
  return { ...program, ...senderTo(own), url: own };
}

/** A buffer, and the flags that name it. */
function shared(options: Partial<SpansBufferOptions> = {}) {
  const keyPrefix = randomUUID();
  const buffer = openBuffer(redis, { ...options, keyPrefix });
  const counts = async () => (await buffer.stats()).spans;
  return { buffer, counts, flags: ['--redis', redis.url, '--key-prefix', keyPrefix] };
}

async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}

describe('serve --forward', () => {
  it('sends on OTLP unchanged and Sentry converted, and counts what the back end turns down', async () => {
    const partial = { body: encode(OtlpResponse, { partialSuccess: { rejectedSpans: 1, errorMessage: 'too old' } }) };
    const backEnd = await startBackEnd(({ names }) =>
      names.includes('poison') ? 400 : names.includes('old') ? partial : 200,
    );
    // In one shard, the three segments are claimed together. One is blamed only while others are being accepted.
    const { flags, counts } = shared({ shards: 1 });
    const server = await serve(backEnd.url, [...flags, '--shards', '1', '--forward-header', 'X-One: a=b'], {
      SPANS_BUFFER_FORWARD_HEADERS: 'x-one=replaced, authorization=Bearer%20hunter2',
    });
    const request = protobufOf(otlpOf({ cart: ['a'] }));
    await server.postOtlp(request, PROTOBUF);
    await expect.poll(() => backEnd.accepted, PATIENCE).toEqual(['a']);
    await server.postEnvelope(envelopeOf('b', 'poison', 'old'));

    await expect.poll(counts, PATIENCE).toMatchObject({ delivered: 3, deadLettered: 1, buffered: 0 });
    expect(backEnd.accepted.sort()).toEqual(['a', 'b', 'old']);
    expect(backEnd.requests[0]).toMatchObject({
      body: request,
      headers: { 'x-one': 'a=b', authorization: 'Bearer hunter2' },
    });
    const metrics = await (await fetch(`${server.url}/metrics`)).text();
    for (const [outcome, count] of Object.entries({ accepted: 2, rejected: 1, refused: 1 })) {
      expect(metrics).toContain(`spans_buffer_sink_spans_total{outcome="${outcome}"} ${count}\n`);
    }
    expect([(await server.stop()).code, server.stdout()]).toEqual([0, '']);
    expect(server.stderr()).toMatch(/Segment "\w+" of trace "\w+" in project "7".*answered 400/);
    expect(server.stderr()).toContain(
      'forwarding 3 segments. Spans dropped: 1 deadLettered, 1 rejected by the back end.',
    );
    expect(server.stderr()).not.toContain('hunter2');
  });

  it(
    'loses no span while the back end is down and then answers 429, and it is killed',
    { timeout: OUTAGE_MS + 90_000 },
    async () => {
      const port = await freePort();
      const { flags, buffer } = shared();
      const start = () =>
        serve(`http://127.0.0.1:${port}/v1/traces`, [...flags, '--shards', '2', '--lease-ms', '1500']);
      let server = await start();
      const answered: string[] = [];
      let isSending = true;
      const sending = (async () => {
        while (isSending) {
          const names = Array.from({ length: 5 }, () => hexId(8));
          const response = await server.postOtlp(otlpOf({ cart: names })).catch(() => undefined);
          if (response?.status === 200) answered.push(...names);
          await sleep(25);
        }
      })();
      onTestFinished(() => void (isSending = false));
      const crash = async () => {
        await expect.poll(async () => (await buffer.stats()).segments.claimed, PATIENCE).toBeGreaterThan(0);
        await server.stop('SIGKILL');
        server = await start();
      };

      await server.waitFor(/did not answer.*ECONNREFUSED/, 'stderr');
      await sleep(OUTAGE_MS * 0.75);
      await crash();
      await sleep(OUTAGE_MS * 0.25);
      let isThrottling = true;
      const backEnd = await startBackEnd(
        () => (isThrottling ? { status: 429, headers: { 'retry-after': '1' } } : 200),
        port,
      );
      await server.waitFor(/answered 429/, 'stderr');
      await crash();
      await server.waitFor(/answered 429/, 'stderr');
      isThrottling = isSending = false;
      await sending;

      await expect.poll(async () => (await buffer.stats()).spans.buffered, PATIENCE).toBe(0);
      const arrived = new Set(backEnd.accepted);
      expect(answered.length).toBeGreaterThan(10);
      expect(answered.filter((name) => !arrived.has(name))).toEqual([]);
    },
  );

  it.each(['first', 'last'])('delivers all of a segment of 100,000 spans whose root comes %s', async (place) => {
    const backEnd = await startBackEnd();
    const { flags, counts } = shared();
    const server = await serve(backEnd.url, [...flags, '--shards', '2', '--timeout-ms', '500']);
    const traceId = hexId(16);
    const ids = Array.from({ length: 100_000 }, (_, index) => (place === 'first' ? index + 1 : 100_000 - index));
    const times = { startTimeUnixNano: '1700000000000000000', endTimeUnixNano: '1700000000100000000' };
    // Each span has up to ten children, so most parents are not the root.
    const spanOf = (id: number) => ({
      traceId,
      spanId: idOf(id),
      name: String(id),
      ...times,
      parentSpanId: id > 1 ? idOf(Math.ceil((id - 1) / 10)) : '',
    });

    for (let at = 0; at < ids.length; at += 2000) {
      const request = protobufOf(otlpOf({ cart: ids.slice(at, at + 2000).map(spanOf) }));
      expect((await server.postOtlp(request, PROTOBUF)).status).toBe(200);
    }

    await expect.poll(counts, { ...PATIENCE, interval: 200 }).toMatchObject({ buffered: 0 });
    expect(await counts()).toMatchObject({ delivered: 100_000, evicted: 0 });
    expect(new Set(backEnd.accepted).size).toBe(100_000);
  });

  it('evicts if it is told to, and forwards what a throwaway Redis holds when it stops', async () => {
    const answers = [401];
    const backEnd = await startBackEnd(() => answers.pop());
    const { path, env } = await redisBinary();
    const flags = ['--on-overflow', 'evict', '--max-segment-spans', '1', '--root-timeout-ms', '600000'];
    const server = await serve(backEnd.url, flags, { ...env, PATH: dirname(path) + delimiter + process.env.PATH });
    const root = otlpSpan('root');
    await server.postOtlp(
      otlpOf({ cart: [root, otlpSpan('child', { traceId: root.traceId, parentSpanId: root.spanId })] }),
    );

    expect([(await server.stop()).code, backEnd.accepted]).toEqual([0, ['root']]);
  });

  it('stops without the answer of a back end that hangs, and leaves the segment for drain', async () => {
    const backEnd = await startBackEnd(() => (backEnd.requests.length === 1 ? new Promise(() => {}) : 200));
    const { flags } = shared();
    const server = await serve(backEnd.url, [...flags, '--shards', '2', '--forward-timeout-ms', '600000']);
    await server.postOtlp(otlpOf({ cart: ['a'] }));
    await expect.poll(() => backEnd.requests.length, PATIENCE).toBe(1);

    expect((await server.stop()).code).toBe(0);

    await expect
      .poll(async () => (await cli(['drain', ...flags, '--forward', backEnd.url]).exited).code, PATIENCE)
      .toBe(0);
    expect(backEnd.accepted).toEqual(['a']);
  });

  it('has thousands of segments under way while the back end takes its time', async () => {
    const events = new EventEmitter();
    const answer = once(events, 'answer').then(() => 200);
    const backEnd = await startBackEnd(() => answer);
    const { flags, buffer, counts } = shared();
    const server = await serve(backEnd.url, [...flags, '--shards', '2', '--forward-max-request-bytes', '20000']);

    await server.postOtlp(otlpOf({ cart: Array.from({ length: 5000 }, (_, index) => `span ${index}`) }));

    await expect.poll(async () => (await buffer.stats()).segments.claimed, PATIENCE).toBe(5000);
    await expect.poll(() => backEnd.requests.length, PATIENCE).toBe(16);
    events.emit('answer');
    await expect.poll(counts, PATIENCE).toMatchObject({ delivered: 5000 });
  });

  it('shares its credentials and its room for bodies between HTTP and gRPC', async () => {
    const backEnd = await startBackEnd();
    const limits = ['--max-body-bytes', '1000', '--max-pending-bytes', '1000', '--bearer-token', 'token'];
    const server = await serve(backEnd.url, [...shared().flags, '--grpc-port', '0', ...limits]);
    const session = connect((await server.waitFor(/gRPC +(\S+)\n/, 'stderr'))[1]).on('error', () => {});
    onTestFinished(() => session.destroy());
    const path = '/opentelemetry.proto.collector.trace.v1.TraceService/Export';
    const call = (headers = {}) =>
      session.request({ ':method': 'POST', ':path': path, 'content-type': 'application/grpc', ...headers });
    const token = { authorization: 'Bearer token' };
    expect((await once(call().end(), 'response'))[0]).toMatchObject({ 'grpc-status': '16' });

    const name = 'x'.repeat(800);
    const request = protobufOf(otlpOf({ cart: [name] }));
    const stream = call(token);
    stream.write(Buffer.concat([Buffer.from([0, 0, 0, request.length >> 8, request.length]), request]));
    await expect.poll(async () => (await server.postOtlp('{}'.padEnd(500), token)).status, PATIENCE).toBe(503);
    stream.end().resume();

    await expect.poll(() => backEnd.accepted, PATIENCE).toEqual([name]);
    expect((await server.stop()).code).toBe(0);
  });

  it.each([
    [['--forward', '127.0.0.1:1'], /--forward must be a full http/],
    [['--forward', 'http://127.0.0.1:1/', '--port', '1'], /--forward names this server itself/],
    [['--forward', 'http://127.0.0.1:1/', '--format', 'json'], /cannot be used with/],
    [
      ['--forward', 'http://127.0.0.1:1/', '--forward-header', 'Bearer hunter2'],
      /--forward-header .* a name and its value/,
    ],
    [['--forward-header', 'key=hunter2'], /--forward-header needs --forward/],
    [['--grpc-port', String(redis.port)], /--grpc-port \d+ is in use/],
  ])('refuses to start with %j', async (flags, message) => {
    const program = cli(['serve', '--redis', redis.url, '--port', '0', ...flags]);
    expect((await program.exited).code).toBe(2);
    expect(program.stderr()).toMatch(message);
    expect(program.stderr()).not.toMatch(/hunter2|Listening/);
  });
});

describe('--sampling', () => {
  const policies = join(mkdtempSync(join(tmpdir(), 'policies-')), 'unset.yaml');
  writeFileSync(policies, 'policies: [{ name: unset, type: status_code, status_code: { status_codes: [UNSET] } }]');
  afterAll(() => rmSync(dirname(policies), { recursive: true }));

  const fine = { status: { code: 1 } };
  const root = otlpSpan('root', fine);
  const request = otlpOf({
    cart: [root, otlpSpan('left out', fine)],
    stock: [otlpSpan('unset', { traceId: root.traceId, parentSpanId: root.spanId })],
  });

  it("lets serve print whole traces, judged by OTLP's own status", async () => {
    const { flags, counts } = shared();
    const quick = ['--shards', '2', '--root-timeout-ms', '50'];
    const server = cli(['serve', '--port', '0', ...flags, ...quick, '--sampling', policies]);
    await senderTo((await server.waitFor(/Listening on (\S+)\n/, 'stderr'))[1]).postOtlp(request);
    await expect.poll(counts, PATIENCE).toMatchObject({ delivered: 3 });

    expect((await server.stop()).code).toBe(0);
    const { spans } = JSON.parse(server.stdout()) as { spans: { name: string }[] };
    expect(spans.map(({ name }) => name).sort()).toEqual(['root', 'unset']);
    expect(server.stderr()).toContain('Stopped after printing 1 segment. Sampling left out 1 segment.');
  });

  it('lets drain forward only what is kept', async () => {
    const backEnd = await startBackEnd();
    const { flags, buffer } = shared({ groupBy: 'trace' });
    await buffer.processSpans(readOtlpJson(request, { payload: 'otlp' }).spans);

    const program = cli(['drain', ...flags, '--forward', backEnd.url, '--sampling', policies]);

    expect([(await program.exited).code, backEnd.accepted.sort()]).toEqual([0, ['root', 'unset']]);
    expect(program.stderr()).toBe('Drained 1 segment. Sampling left out 1 segment.\n');
  });
});

it('drain --forward keeps every span for a wrong token, and then drops only the segment that is refused', async () => {
  const backEnd = await startBackEnd(({ headers, names }) =>
    headers.key !== 'right' ? 401 : names.includes('poison') ? 400 : 200,
  );
  const { flags, buffer, counts } = shared();
  await buffer.processSpans(readOtlpJson(otlpOf({ cart: ['a', 'poison'] }), { payload: 'otlp' }).spans);
  await buffer.processSpans(readOtlpJson(otlpOf({ cart: ['b'] })).spans);
  const drain = async (key: string) => {
    const program = cli(['drain', ...flags, '--forward', backEnd.url, '--forward-header', `key=${key}`]);
    return [(await program.exited).code, program.stdout(), program.stderr()];
  };

  expect(await drain('wrong')).toEqual([
    1,
    '',
    expect.stringMatching(/^[^\n]*401[^\n]*\nDrained 0.*\n.*holds 3 segments/),
  ]);
  expect(await drain('right')).toEqual([1, '', expect.stringContaining('Drained 2 segments. Dropped 1 span.')]);

  expect(backEnd.accepted.sort()).toEqual(['a', 'b']);
  expect(await counts()).toMatchObject({ delivered: 2, deadLettered: 1, buffered: 0 });
});
