import { once } from 'node:events';
import { createServer, type ServerHttp2Stream } from 'node:http2';
import type { AddressInfo } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { status } from '@grpc/grpc-js';
import { describe, expect, it, onTestFinished } from 'vitest';
import { startBackEnd, startGrpcBackEnd } from '../../support/back-end.js';
import { PATIENCE } from '../../support/http.js';
import { encode, OtlpResponse, RetryInfo, RpcStatus } from '../../../scripts/otlp-types.js';
import { grpcSinkWith, numbered, segmentOf, sinkTo } from './support.js';

/** A sink to an HTTP/2 server that does not keep to gRPC. */
async function sinkToHttp2(answer: (stream: ServerHttp2Stream, count: number) => void) {
  let count = 0;
  const server = createServer().on('stream', (stream) => answer(stream.on('error', () => {}).resume(), ++count));
  server.on('session', (session) => onTestFinished(() => session.destroy()));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return sinkTo(`http://127.0.0.1:${(server.address() as AddressInfo).port}`, { protocol: 'grpc' });
}

describe('a call', () => {
  it.each(['gzip', 'none'] as const)('gathers segments, with the headers and compression %s', async (compression) => {
    const { outcomes, requests } = await grpcSinkWith(undefined, { headers: { 'X-Key': 'k' }, compression });
    expect(await outcomes([segmentOf('a', 'b'), segmentOf('c')])).toEqual(['ok', 'ok']);
    expect(requests).toMatchObject([{ names: ['a', 'b', 'c'], headers: { 'x-key': 'k' } }]);
  });

  it('reports a partial success', async () => {
    const partialSuccess = { rejectedSpans: 1, errorMessage: 'too old' };
    const { sink, reported } = await grpcSinkWith(() => encode(OtlpResponse, { partialSuccess }));
    await sink(segmentOf('a', 'b'));
    expect(reported).toEqual([expect.stringMatching(/rejected 1 .*"too old"/)]);
  });

  it('goes to a new connection when the server retires one', async () => {
    const { url, accepted } = await startGrpcBackEnd(undefined, { 'grpc.max_connection_age_ms': 30 });
    const { sink, reported } = sinkTo(url, { protocol: 'grpc' });
    for (const name of numbered(40)) await sink(segmentOf(name));
    expect([accepted, reported]).toEqual([numbered(40), []]);
  });

  it('is one of many that together hold more than Node allows a connection by itself', async () => {
    const options = { compression: 'none', concurrency: 32 } as const;
    const { outcomes, reported } = await grpcSinkWith(() => sleep(50, undefined), options);
    const codes = await outcomes(numbered(32, 900_000).map((name) => segmentOf(name)));
    expect([new Set(codes), reported]).toEqual([new Set(['ok']), []]);
  });
});

describe('a call is made again', () => {
  const RETRIED = ['CANCELLED', 'DEADLINE_EXCEEDED', 'RESOURCE_EXHAUSTED', 'ABORTED', 'OUT_OF_RANGE'] as const;

  it.each([...RETRIED, 'UNAVAILABLE', 'DATA_LOSS'] as const)('after %s', async (name) => {
    const answers = [{ code: status[name], details: 'später, 100%' }];
    const { sink, requests, reported } = await grpcSinkWith(() => answers.pop());
    await sink(segmentOf('a'));
    expect(requests).toHaveLength(2);
    expect(reported).toEqual([expect.stringContaining(`answered ${name}: "später, 100%". Trying again.`)]);
  });

  it('after the delay in a RetryInfo', async () => {
    const value = encode(RetryInfo, { retryDelay: { seconds: 1, nanos: 2e8 } });
    const details = [{ typeUrl: 'other' }, { typeUrl: 'type.googleapis.com/google.rpc.RetryInfo', value }];
    const answers = [{ code: status.RESOURCE_EXHAUSTED, status: encode(RpcStatus, { code: 8, details }) }];
    const { sink, requests } = await grpcSinkWith(() => answers.pop());
    await sink(segmentOf('a'));
    expect(requests[1].at - requests[0].at).toBeGreaterThanOrEqual(1190);
  });

  it('after the timeout', async () => {
    const { sink, reported } = await grpcSinkWith(() => (reported.length > 0 ? undefined : new Promise(() => {})), {
      timeoutMs: 300,
    });
    await sink(segmentOf('a'));
    expect(reported[0]).toMatch(/over 300 ms|DEADLINE_EXCEEDED/);
  });

  const GRPC = { ':status': 200, 'content-type': 'application/grpc' };

  it.each<[string, (stream: ServerHttp2Stream) => void]>([
    ["a proxy's 503", (stream) => stream.respond({ ':status': 503 }, { endStream: true })],
    ['an answer without its trailers', (stream) => stream.respond(GRPC, { endStream: true })],
    ['a connection that breaks', (stream) => stream.session?.destroy()],
  ])('after %s', async (_, fail) => {
    const { sink, reported } = await sinkToHttp2((stream, count) =>
      count === 1 ? fail(stream) : stream.respond({ ...GRPC, 'grpc-status': 0 }, { endStream: true }),
    );
    await sink(segmentOf('a'));
    expect(reported).toEqual([expect.stringContaining('Trying again')]);
  });
});

describe('a refusal', () => {
  it('as INVALID_ARGUMENT is narrowed to the segment at fault', async () => {
    const { outcomes } = await grpcSinkWith(({ names }) => (names.includes('x') ? status.INVALID_ARGUMENT : undefined));
    expect(await outcomes(['a', 'x', 'b'].map((name) => segmentOf(name)))).toEqual(['ok', 'UNDELIVERABLE', 'ok']);
  });

  it("of a message over the server's limit is met by smaller ones", async () => {
    const { url, accepted } = await startGrpcBackEnd(undefined, { 'grpc.max_receive_message_length': 100_000 });
    const { sink, reported } = sinkTo(url, { protocol: 'grpc', compression: 'none' });
    await sink(segmentOf(...numbered(500, 1000)));
    expect([accepted.sort(), reported]).toEqual([numbered(500, 1000).sort(), []]);
  });

  it.each([
    ['UNAUTHENTICATED', /"No \*\*\*". Check the credentials/],
    ['PERMISSION_DENIED', /credentials/],
    ['UNIMPLEMENTED', /Check the URL/],
    ['INVALID_ARGUMENT', /so they are kept/],
  ] as const)('of everything as %s keeps the segment, and says why', async (name, message) => {
    const refusal = { code: status[name], details: 'No hunter2' };
    const { sink } = await grpcSinkWith(() => refusal, { headers: { key: 'hunter2' } });
    const failure = { code: 'BACK_END_FAILED', message: expect.stringMatching(message) };
    await expect(sink(segmentOf('a'))).rejects.toMatchObject(failure);
  });
});

describe('the wrong port', () => {
  it("that answers 200 without gRPC's status has not taken the spans", async () => {
    const { sink } = await sinkToHttp2((stream) => stream.respond({ ':status': 200 }, { endStream: true }));
    await expect(sink(segmentOf('a'))).rejects.toThrow(/no status of gRPC. Check the URL/);
  });

  it('that speaks HTTP/1.1 is named as such', async () => {
    const { outcomes, reported } = sinkTo((await startBackEnd()).origin, { protocol: 'grpc', retryForMs: 100 });
    void outcomes([segmentOf('a')]);
    await expect.poll(() => reported[0], PATIENCE).toMatch(/does not speak HTTP\/2/);
  });
});

it.each([
  ['url', 'http://127.0.0.1:1/v1/traces', {}],
  ['url', 'localhost:1', {}],
  ['headers', 'http://127.0.0.1:1', { headers: { 'grpc-timeout': '1S' } }],
  ['headers', 'http://127.0.0.1:1', { headers: { Connection: 'close' } }],
])('refuses a bad %s: %s %j', (option, url, options) => {
  expect(() => sinkTo(url, { protocol: 'grpc', ...options })).toThrow(expect.objectContaining({ option }));
});
