import { gzipSync } from 'node:zlib';
import { afterAll, describe, expect, it } from 'vitest';
import { createHttpHandler, type HttpServerOptions } from '../../../src/http.js';
import { startPrometheus } from '../../../src/telemetry/prometheus.js';
import {
  drain,
  envelopeOf,
  listen,
  messagesOf,
  openBuffer,
  openSocket,
  otlpOf,
  otlpSpan,
  PATIENCE,
  senderTo,
  startReceiver,
} from '../../support/http.js';
import { startRedis } from '../../../scripts/redis.js';

const redis = await startRedis();
afterAll(() => redis.stop());

const receiverWith = (options?: HttpServerOptions) => startReceiver(openBuffer(redis), options);
const dsnKeys = { 42: 'key42', 43: 'key43' };
const tunnelled = (dsn: unknown, name = 'a') => envelopeOf(name).replace('{}', JSON.stringify({ dsn }));

it.each(['/sentry', '/a/b', '/api', '/api/7/envelope'])('takes envelopes of a DSN with the path %s', async (path) => {
  const { post, buffer } = await receiverWith({ dsnKeys });
  expect((await post(`${path}/api/42/envelope/?sentry_key=key43`, envelopeOf('a'))).status).toBe(403);
  expect((await post(`${path}/api/42/envelope/?sentry_key=key42`, envelopeOf('a'))).status).toBe(200);
  expect(await drain(buffer)).toMatchObject([{ projectId: '42' }]);
});

describe('the tunnel', () => {
  it.each([
    [200, 'https://key42@o1.ingest.example/42'],
    [200, 'https://key42:secret@host.example:9000/sentry/42/'],
    [403, 'https://key43@host.example/42'],
    [403, 'https://host.example/42'],
    [400, 'https://key42@host.example/'],
    [400, 'key42@host.example/42'],
    [400, 42],
    [400, undefined],
  ])('answers %i to an envelope whose dsn is %s', async (status, dsn) => {
    const { post, buffer } = await receiverWith({ dsnKeys });
    const response = await post('/tunnel', tunnelled(dsn));
    expect(response.status).toBe(status);
    expect(await response.text()).not.toMatch(/key4|secret/);
    expect(await drain(buffer)).toMatchObject(status === 200 ? [{ projectId: '42' }] : []);
  });

  it('is at the path that it is given, and takes a compressed envelope', async () => {
    const { post, stored } = await receiverWith({ tunnelPath: '/m.v1/' });
    const body = gzipSync(tunnelled('http://any@host.example/1'));
    const statusAt = async (path: string) => (await post(path, body, { 'content-encoding': 'gzip' })).status;
    expect([await statusAt('/m.v1?o=1'), await statusAt('/mxv1'), await statusAt('/tunnel')]).toEqual([200, 404, 404]);
    expect(await stored()).toEqual(['a']);
  });

  it('needs the bearer token where there are no DSN keys', async () => {
    const { post } = await receiverWith({ bearerToken: 'token' });
    const envelope = tunnelled('http://token@host.example/1');
    expect((await post('/tunnel', envelope)).status).toBe(401);
    expect((await post('/tunnel', envelope, { authorization: 'Bearer token' })).status).toBe(200);
  });

  it('cannot take the room of other routes before its key is known', async () => {
    const { port, post } = await receiverWith({ dsnKeys, maxBodyBytes: 2000, maxPendingBytes: 2000 });
    const { socket } = await openSocket(port);
    socket.write(`POST /tunnel HTTP/1.1\r\nHost: localhost\r\nContent-Length: 2000\r\n\r\n${' '.repeat(1999)}`);
    await expect.poll(async () => (await post('/tunnel', '{}')).status, PATIENCE).toBe(429);
    expect((await post('/api/42/envelope/?sentry_key=key42', envelopeOf('a'))).status).toBe(200);
  });

  it.each([
    [undefined, 'mine'],
    ['/tunnel', '{}\n'],
  ])("in an application's server, with tunnelPath %s, answers %j", async (tunnelPath, answer) => {
    const handler = createHttpHandler(openBuffer(redis), { tunnelPath });
    const { post } = senderTo(await listen((request, reply) => handler(request, reply, () => reply.end('mine'))));
    expect(await (await post('/tunnel', tunnelled('http://key@host.example/1'))).text()).toBe(answer);
  });
});

describe("Sentry's OTLP route", () => {
  const json = { 'content-type': 'application/json' };

  it.each(['', '/sentry'])('stores spans where the SDK sends them for a DSN with the path %j', async (path) => {
    const { getOtlpTracesEndpoint } = await import('@sentry/node');
    const { port, buffer } = await receiverWith({ dsnKeys, projectOf: () => 'other' });
    const { url, headers } = getOtlpTracesEndpoint(`http://key42@127.0.0.1:${port}${path}/42`)!;

    const response = await senderTo(url).post('', otlpOf({ cart: ['a'] }), { ...json, ...headers });

    expect([response.status, await response.json()]).toEqual([200, {}]);
    const [segment] = await drain(buffer);
    expect(segment.projectId).toBe('42');
    expect(messagesOf(segment)).toMatchObject([{ project_id: 42, name: 'a' }]);
  });

  it.each([
    [401, 16, {}],
    [403, 7, { 'x-sentry-auth': 'sentry sentry_key=key43' }],
  ])("answers %i in OTLP's form without a key of the project", async (status, code, headers) => {
    const { post, stored } = await receiverWith({ dsnKeys });
    const response = await post('/api/42/integration/otlp/v1/traces', otlpOf({ 43: ['a'] }), { ...json, ...headers });
    expect([response.status, await response.json()]).toEqual([status, { code, message: expect.any(String) }]);
    expect(await stored()).toEqual([]);
  });
});

describe('a body of another shape', () => {
  it.each([
    [otlpOf({ cart: ['a'] }), /OTLP goes to/],
    ['{"span_id":"a1a1a1a1a1a1a1a1"}', /not a Sentry envelope/],
    ['{"data":[{"traceID":"1","spans":[]}]}', /not a Sentry envelope/],
    ['{"type":"transaction","event_id":"e1","spans":[]}', /not a Sentry envelope/],
  ])('is no envelope: %s', async (body, cause) => {
    const response = await (await receiverWith()).postEnvelope(body);
    expect([response.status, await response.text()]).toEqual([400, expect.stringMatching(cause)]);
  });

  it.each([
    ['logs', 'json', '{"resourceLogs":[{"scopeLogs":[]}]}'],
    ['Zipkin', 'json', '[{"traceId":"5f0c9a7e31b24d68","id":"a1a1a1a1a1a1a1a1","localEndpoint":{"serviceName":"a"}}]'],
    ['other keys', 'json', '{"traces":[1]}'],
    ['other keys further in', 'json', '{"resourceSpans":[{"librarySpans":[{"spans":[{"name":"a"}]}]}]}'],
    ['other fields', 'x-protobuf', '\x2a\x03abc'],
    ['other fields further in', 'x-protobuf', '\x0a\x05\x2a\x03abc'],
  ])('is no OTLP: %s in %s', async (_, type, body) => {
    expect((await (await receiverWith()).postOtlp(body, { 'content-type': `application/${type}` })).status).toBe(400);
  });

  it.each([
    ['json', '{}'],
    ['json', '{"resourceSpans":[]}'],
    ['x-protobuf', ''],
  ])('is not an empty OTLP request in %s: %j', async (type, body) => {
    expect((await (await receiverWith()).postOtlp(body, { 'content-type': `application/${type}` })).status).toBe(200);
  });

  it.each(['{}', '{"event_id":"e1"}\n'])('is not the empty envelope %j', async (body) => {
    expect((await (await receiverWith()).postEnvelope(body)).status).toBe(200);
  });
});

it('keeps a span with a faulty link, warns the sender, and counts the link', async () => {
  const { url, postOtlp, stored } = await receiverWith({ metrics: startPrometheus() });
  const links = [{ traceId: 'ab', spanId: 'cd' }];

  const response = await postOtlp(otlpOf({ cart: [otlpSpan('a', { links })] }));

  expect(await response.json()).toEqual({
    partialSuccess: { rejectedSpans: '0', errorMessage: expect.stringMatching(/left out of spans: 1\..*link/) },
  });
  expect(await stored()).toEqual(['a']);
  expect(await (await fetch(`${url}/metrics`)).text()).toContain('dropped_parts_total{receiver="http"} 1\n');
});
