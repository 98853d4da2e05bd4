import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { connect } from 'node:tls';
import { credentials, status } from '@grpc/grpc-js';
import { afterAll, describe, expect, it } from 'vitest';
import { startBackEnd } from '../support/back-end.js';
import { envelopeOf, hexId, openSocket, otlpOf, PATIENCE, senderTo } from '../support/http.js';
import { RpcStatus } from '../../scripts/otlp-types.js';
import { makeCertificate } from '../support/redis-tls.js';
import { startRedis } from '../../scripts/redis.js';
import { gatewayOn, grpcSender, type Options, portOf, startBalancer } from './support.js';

const redis = await startRedis();
afterAll(() => redis.stop());

const start = (options: Options = {}) => gatewayOn(redis, { grpcPort: 0, onSegment() {}, ...options });

it.each(['logs', 'metrics'])('tells a sender of %s what to set, and stores nothing', async (signal) => {
  const gateway = await start();
  const advice = expect.stringContaining(`OTEL_${signal.toUpperCase()}_EXPORTER=none`);

  const response = await gateway.post(`/v1/${signal}`, '', { 'content-type': 'application/x-protobuf' });
  const body = RpcStatus.decode(Buffer.from(await response.arrayBuffer()));
  const error = await grpcSender(new URL(gateway.grpcUrl!).host)(
    'a',
    `/opentelemetry.proto.collector.${signal}.v1.Service/Export`,
  );

  expect([response.status, response.statusText, body]).toMatchObject([404, advice, { message: advice }]);
  expect(error).toMatchObject({ code: status.UNIMPLEMENTED, details: advice });
  expect(gateway.log).toEqual([advice, advice]);
  expect((await gateway.buffer.stats()).spans.accepted).toBe(0);
});

describe('the log', () => {
  it('has the cause of a refusal, and no flood of one kind hides another', async () => {
    const gateway = await start({ bearerToken: 'secret' });
    for (let count = 0; count < 100; count++) await gateway.post(`/${hexId(2000)}?key=hunter2`, '');
    await gateway.postOtlp('{}');

    expect(gateway.log).toHaveLength(6);
    expect(gateway.log[5]).toMatch(/^Refused "\/v1\/traces" with 401 from 127.0.0.1: The bearer token is missing/);
    expect(gateway.log.join()).not.toMatch(/hunter2|\w{1001}/);
  });

  it('names a sender that speaks the protocol of the other port', async () => {
    const gateway = await start();
    await grpcSender(new URL(gateway.url).host)('a');
    await senderTo(gateway.grpcUrl!)
      .postOtlp('{}')
      .catch(() => {});
    await gateway.logged(/Refused a connection from 127.0.0.1: .*This port takes HTTP\/1.1/);
    await gateway.logged(/Refused a connection from 127.0.0.1: .*This port takes gRPC/);
  });

  it('is not flooded by a back end whose error text changes', async () => {
    const backEnd = await startBackEnd(() => ({
      status: 403,
      headers: { 'content-type': 'text/plain' },
      body: `request ${hexId(8)}`,
    }));
    const forward = { url: backEnd.url, concurrency: 20, maxRequestBytes: 1 };
    const gateway = await start({ onSegment: undefined, forward });
    await gateway.postOtlp(otlpOf({ cart: Array(20).fill('a') }));
    await expect.poll(() => backEnd.requests.length, PATIENCE).toBeGreaterThan(6);
    await gateway.stop({ timeoutMs: 500 });
    const lines = gateway.log.filter((line) => /403.*request \w+/.test(line));
    expect(lines).toHaveLength(5);
  });
});

describe('a connection', () => {
  it.each(['url', 'grpcUrl'] as const)('to %s moves to a new replica, and no request fails', async (port) => {
    const [old, added] = [await start({ maxConnectionAgeMs: 1000 }), await start({ maxConnectionAgeMs: 1000 })];
    const ports = [portOf(old[port]!)];
    const address = await startBalancer(ports);
    const overHttp = async (name: string) =>
      (await senderTo(`http://${address}`).postEnvelope(envelopeOf(name)))
        .text()
        .then((text) => (text === '{}\n' ? null : text));
    const send = port === 'url' ? overHttp : grpcSender(address);
    const failures: unknown[] = [];
    const sendSome = async () =>
      failures.push(...(await Promise.all(['a', 'b', 'c'].map((name) => send(name)))).filter(Boolean));
    await sendSome();
    await sendSome();

    ports.push(portOf(added[port]!));

    const accepted = async () => (await added.buffer.stats()).spans.accepted;
    await expect.poll(() => sendSome().then(accepted), { ...PATIENCE, interval: 1 }).toBeGreaterThan(10);
    expect(failures).toEqual([]);
  });

  it('is closed after keepAliveMs of quiet', async () => {
    const connection = await openSocket(portOf((await start({ keepAliveMs: 1000 })).url));
    connection.socket.write('GET /livez HTTP/1.1\r\nHost: localhost\r\n\r\n');
    await connection.waitFor(/Keep-Alive: timeout=1\r/);
    await connection.closed;
  });
});

describe('with TLS', () => {
  const nameShownBy = (url: string) =>
    new Promise((resolve, reject) => {
      const options = {
        host: '127.0.0.1',
        port: portOf(url),
        rejectUnauthorized: false,
        ALPNProtocols: ['h2', 'http/1.1'],
      };
      const socket = connect(options, () => (resolve(socket.getPeerCertificate().subject.CN), socket.destroy()));
      socket.on('error', reject);
    });

  it('takes gRPC, and logs a sender that speaks plain text', async () => {
    const { cert, key } = makeCertificate();
    const gateway = await start({ tls: { certFile: cert, keyFile: key } });
    const send = grpcSender(`localhost:${portOf(gateway.grpcUrl!)}`, credentials.createSsl(readFileSync(cert)));

    expect([await send('a'), gateway.url]).toEqual([null, expect.stringMatching(/^https:/)]);
    await expect(fetch(gateway.url.replace('https', 'http'))).rejects.toThrow();
    await gateway.logged(/Refused a connection from 127.0.0.1: TLS failed: http request/);
  });

  it('shows a renewed certificate on both ports, and keeps the old one while the files do not match', async () => {
    const [first, second] = [makeCertificate('first'), makeCertificate('second')];
    const gateway = await start({ tls: { certFile: first.cert, keyFile: first.key } });
    const names = () => Promise.all([gateway.url, gateway.grpcUrl!].map(nameShownBy));

    copyFileSync(second.key, first.key);
    await gateway.logged(/certificate was not renewed/);
    expect(await names()).toEqual(['first', 'first']);

    writeFileSync(first.cert, `\ufeff${readFileSync(second.cert, 'utf8').replaceAll('\n', '\r\n')}`, 'utf16le');
    await expect.poll(names, { ...PATIENCE, interval: 250 }).toEqual(['second', 'second']);
  });
});
