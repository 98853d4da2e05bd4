import { once } from 'node:events';
import { connect } from 'node:http2';
import { gzipSync } from 'node:zlib';
import { Client, credentials, Metadata, type ServiceError, status } from '@grpc/grpc-js';
import { ROOT_CONTEXT, trace } from '@opentelemetry/api';
import { OTLPTraceExporter } from '@opentelemetry/exporter-trace-otlp-grpc';
import { resourceFromAttributes } from '@opentelemetry/resources';
import { BasicTracerProvider, BatchSpanProcessor } from '@opentelemetry/sdk-trace-base';
import { Redis } from 'ioredis';
import { afterAll, describe, expect, it, onTestFinished } from 'vitest';
import { type GrpcServerOptions, startGrpcServer } from '../../../src/grpc.js';
import { drain, namesOf, openBuffer, otlpOf, otlpSpan, PATIENCE } from '../../support/http.js';
import { OtlpResponse, protobufOf, RetryInfo, RpcStatus } from '../../../scripts/otlp-types.js';
import { startProxy } from '../../support/proxy.js';
import { startRedis } from '../../../scripts/redis.js';

const redis = await startRedis();
afterAll(() => redis.stop());

const EXPORT = '/opentelemetry.proto.collector.trace.v1.TraceService/Export';
const DIRECT = { 'grpc.enable_http_proxy': 0 };
const requestOf = (...spans: (string | object)[]) => protobufOf(otlpOf({ cart: spans }));

async function serverWith(options: GrpcServerOptions = {}, buffer = openBuffer(redis)) {
  const errors: Error[] = [];
  const server = await startGrpcServer(buffer, { port: 0, onError: (error) => errors.push(error), ...options });
  const client = new Client(`127.0.0.1:${server.port}`, credentials.createInsecure(), DIRECT);
  onTestFinished(() => server.close().then(() => client.close()));

  const call = (request: Buffer, headers: Record<string, string> = {}, path = EXPORT) =>
    new Promise<Partial<ServiceError> & { response?: object }>((resolve) => {
      const decode = (bytes: Buffer) => OtlpResponse.decode(bytes).toJSON();
      client.makeUnaryRequest(
        path,
        Buffer.from,
        decode,
        request,
        Metadata.fromHttp2Headers(headers),
        (error, response) => resolve(error ?? { code: status.OK, response }),
      );
    });

  /** A call on bare HTTP/2, whose body the test writes. */
  function open(headers: Record<string, string> = {}) {
    const session = connect(server.url).on('error', () => {});
    onTestFinished(() => session.destroy());
    const stream = session.request({
      ':method': 'POST',
      ':path': EXPORT,
      'content-type': 'application/grpc',
      ...headers,
    });
    stream.on('error', () => {}).resume();
    return { session, stream, answer: new Promise((resolve) => stream.on('response', resolve)) };
  }
  return { ...server, buffer, errors, call, open, stored: async () => namesOf(await drain(buffer)) };
}

function frame(message: Buffer, flag = 0) {
  const prefix = Buffer.from([flag, 0, 0, 0, 0]);
  prefix.writeUInt32BE(message.length, 1);
  return Buffer.concat([prefix, message]);
}

function retrySecondsOf({ metadata }: Partial<ServiceError>) {
  const [details] = metadata!.get('grpc-status-details-bin') as Buffer[];
  if (!details) return undefined;
  const [{ typeUrl, value }] = RpcStatus.toObject(RpcStatus.decode(details)).details;
  expect(typeUrl).toBe('type.googleapis.com/google.rpc.RetryInfo');
  const { seconds = 0, nanos = 0 } = RetryInfo.toObject(RetryInfo.decode(value), { longs: Number }).retryDelay;
  return seconds + nanos / 1e9;
}

it.each(['none', 'gzip'])("takes a segment from OpenTelemetry's exporter with compression %s", async (compression) => {
  const { url, buffer } = await serverWith({ bearerToken: 'token' });
  const metadata = Metadata.fromHttp2Headers({ authorization: 'Bearer token' });
  const config = { url, metadata, compression } as ConstructorParameters<typeof OTLPTraceExporter>[0];
  const provider = new BasicTracerProvider({
    resource: resourceFromAttributes({ 'service.name': 'cart' }),
    spanProcessors: [new BatchSpanProcessor(new OTLPTraceExporter(config))],
  });
  const tracer = provider.getTracer('test');
  const root = tracer.startSpan('GET /cart');
  // More than HTTP/2's window.
  const attributes = { query: 'x'.repeat(10_000) };
  for (let i = 0; i < 300; i++) tracer.startSpan('SELECT', { attributes }, trace.setSpan(ROOT_CONTEXT, root)).end();
  root.end();

  await provider.shutdown();

  const segments = await drain(buffer);
  expect(segments).toMatchObject([{ projectId: 'cart', segmentId: root.spanContext().spanId, hasRootSpan: true }]);
  expect(segments[0].spans).toHaveLength(301);
});

it('answers an empty request with success, and a bad span with a partial one', async () => {
  const { call, stored } = await serverWith();
  expect(await call(Buffer.alloc(0))).toEqual({ code: status.OK, response: {} });
  expect(await call(requestOf('a', otlpSpan('bad', { traceId: '' })))).toMatchObject({
    response: { partialSuccess: { rejectedSpans: '1' } },
  });
  expect(await stored()).toEqual(['a']);
});

describe('refuses', () => {
  it('a call without the token, for another signal, or that is not protobuf', async () => {
    const { call, stored } = await serverWith({ bearerToken: 'token' });
    const token = { authorization: 'Bearer token' };
    expect(await call(requestOf('a'))).toMatchObject({ code: status.UNAUTHENTICATED });
    expect(await call(requestOf('a'), token, '/logs.Service/Export')).toMatchObject({ code: status.UNIMPLEMENTED });
    expect(await call(Buffer.from([0x0a, 0x7f]), token)).toMatchObject({ code: status.INVALID_ARGUMENT });
    expect(await stored()).toEqual([]);
  });

  it('a message one byte over the limit, for good', async () => {
    const { call } = await serverWith({ maxBodyBytes: requestOf('a').length });
    expect(await call(requestOf('a'))).toMatchObject({ code: status.OK });
    for (const name of ['ab', 'x'.repeat(3_000_000)]) {
      const refusal = await call(requestOf(name));
      expect([refusal.code, retrySecondsOf(refusal)]).toEqual([status.RESOURCE_EXHAUSTED, undefined]);
    }
  });

  it('a project over its rate limit, with the time to wait', async () => {
    const { call } = await serverWith({ rateLimit: { spans: 1, windowMs: 3_600_000 } });
    const request = () => protobufOf(otlpOf({ '東京 100%': ['a'] }));
    await call(request());
    const refusal = await call(request());
    expect(refusal).toMatchObject({ code: status.RESOURCE_EXHAUSTED, details: expect.stringContaining('"東京 100%"') });
    expect(retrySecondsOf(refusal)).toBeGreaterThan(600);
  });

  it('as unavailable while Redis is full, with the time to wait', async () => {
    const admin = new Redis(redis.url);
    onTestFinished(() => admin.config('SET', 'maxmemory', 0).then(() => admin.disconnect()));
    const { call, errors } = await serverWith();
    await admin.config('SET', 'maxmemory', 1);
    const refusal = await call(requestOf('a'));
    expect([refusal.code, errors]).toEqual([status.UNAVAILABLE, []]);
    expect(retrySecondsOf(refusal)).toBeGreaterThan(0);
  });

  it('as unavailable while Redis is down', async () => {
    const proxy = await startProxy(redis);
    onTestFinished(() => proxy.stop());
    const { call, errors } = await serverWith({}, openBuffer(proxy, { commandTimeoutMs: 300 }));
    proxy.refuse();
    expect(await call(requestOf('a'))).toMatchObject({ code: status.UNAVAILABLE });
    expect(errors).toMatchObject([{ code: 'REDIS_UNAVAILABLE' }]);
  });

  const whole = frame(requestOf('a'));
  it.each([
    ['no message', {}, Buffer.alloc(0), { 'grpc-status': '3' }],
    ['a cut message', {}, whole.subarray(0, -1), { 'grpc-status': '3' }],
    ['two messages', {}, Buffer.concat([whole, whole]), { 'grpc-status': '3' }],
    ['undeclared compression', {}, frame(gzipSync(requestOf('a')), 1), { 'grpc-status': '3' }],
    ['another compression', { 'grpc-encoding': 'lzma' }, frame(whole, 1), { 'grpc-status': '12' }],
    ['too much, inflated', { 'grpc-encoding': 'gzip' }, frame(gzipSync(Buffer.alloc(9000)), 1), { 'grpc-status': '8' }],
    ['what is not gRPC', { 'content-type': 'application/json' }, Buffer.from('{}'), { ':status': 415 }],
  ])('%s', async (_, headers, body, expected) => {
    const { open, stored, errors } = await serverWith({ maxBodyBytes: 1000 });
    const { stream, answer } = open(headers);
    stream.end(body);
    expect(await answer).toMatchObject(expected);
    expect([await stored(), errors]).toEqual([[], []]);
  });

  it('a message that does not arrive in time', async () => {
    const { stream, answer } = (await serverWith({ readTimeoutMs: 100 })).open();
    stream.write(whole.subarray(0, 10));
    expect(await answer).toMatchObject({ 'grpc-status': String(status.DEADLINE_EXCEEDED) });
  });

  it('to listen beyond loopback without a credential', async () => {
    await expect(serverWith({ host: '0.0.0.0' })).rejects.toThrow(/open to other machines/);
  });
});

it('frees the share of a call whose connection breaks', async () => {
  const { open, call, errors } = await serverWith({ maxBodyBytes: 1000, maxPendingBytes: 1000 });
  const codeOf = async () => (await call(requestOf('a'))).code;
  const { session, stream } = open();
  stream.write(Buffer.alloc(1000));
  await expect.poll(codeOf, PATIENCE).toBe(status.UNAVAILABLE);
  session.destroy();
  await expect.poll(codeOf, PATIENCE).toBe(status.OK);
  expect(errors).toEqual([]);
});

it('finishes a call in progress when it closes, and does not wait for idle connections', async () => {
  const { open, call, close, stored } = await serverWith();
  await call(requestOf('a'));
  const { session, stream } = open();
  const body = frame(requestOf('b'));
  await new Promise((resolve) => stream.write(body.subarray(0, 10), resolve));
  await new Promise((resolve) => session.ping(resolve));

  const closed = close();
  stream.end(body.subarray(10));

  expect(await once(stream, 'trailers')).toMatchObject([{ 'grpc-status': '0' }, expect.anything(), expect.anything()]);
  await closed;
  expect(await stored()).toEqual(['a', 'b']);
});
