// A real OpenTelemetry Collector in front of the gateway, and behind it.
import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeEach, expect, it } from 'vitest';
import { ROOT } from '../cli/support.js';
import { skipWithoutCollector } from '../support/collector.js';
import { hexId, listen, openBuffer, otlpOf, otlpSpan, PATIENCE } from '../support/http.js';
import { makeCertificate } from '../support/redis-tls.js';
import { startRedis } from '../../scripts/redis.js';
import { portOf, scratchFile, serveOn, startBalancer, startCollector } from './support.js';

const redis = await startRedis();
afterAll(() => redis.stop());
beforeEach((context) => skipWithoutCollector(context));

const ANY_PORT = { endpoint: '127.0.0.1:0' };

function pipelineTo(exporters: object, protocols: object = { http: ANY_PORT }) {
  const traces = { receivers: ['otlp'], exporters: Object.keys(exporters) };
  return { receivers: { otlp: { protocols } }, exporters, service: { pipelines: { traces } } };
}

/** Sends one request through each exporter, and expects `serve` to read every copy whole. */
async function expectAllRead(exportersTo: (server: { url: string; grpcUrl: string }) => object, flags: string[] = []) {
  const keyPrefix = randomUUID();
  const server = await serveOn(redis, ['--key-prefix', keyPrefix, '--shards=2', '--root-timeout-ms=600000', ...flags]);
  const exporters = Object.entries(exportersTo(server)).map(([name, settings]) => [
    name,
    { ...settings, timeout: '30s', sending_queue: { enabled: false }, retry_on_failure: { enabled: false } },
  ]);
  const collector = await startCollector(pipelineTo(Object.fromEntries(exporters)));
  // Larger than an LZ4 block, with some chunks that Snappy can shrink and some that it cannot.
  const names = Array.from({ length: 50 }, (_, index) => (index % 2 ? hexId(50_000) : 'span '.repeat(20_000)));

  const response = await collector.postOtlp(otlpOf({ cart: names }));

  expect([response.status, await response.text()]).toEqual([200, '{"partialSuccess":{}}']);
  const { spans } = await openBuffer(redis, { keyPrefix }).stats();
  expect(spans.accepted + spans.duplicates).toBe(names.length * exporters.length);
}

it('reads every compression that a Collector has', () =>
  expectAllRead(({ url, grpcUrl }) => {
    const each = (exporter: string, settings: object, compressions: string[]) =>
      compressions.map((compression) => [`${exporter}/${compression}`, { ...settings, compression }]);
    return Object.fromEntries([
      ...each('otlp_http', { endpoint: url }, ['gzip', 'zlib', 'deflate', 'zstd', 'snappy', 'x-snappy-framed', 'lz4']),
      ...each('otlp_grpc', { endpoint: grpcUrl, tls: { insecure: true } }, ['gzip', 'zstd', 'snappy']),
    ]);
  }));

it('takes spans from a Collector over TLS, on both ports', () => {
  const { cert, key } = makeCertificate();
  const tls = { ca_file: cert, server_name_override: 'localhost' };
  return expectAllRead(
    ({ url, grpcUrl }) => ({ otlp_http: { endpoint: url, tls }, otlp_grpc: { endpoint: grpcUrl, tls } }),
    ['--listen-cert-file', cert, '--listen-key-file', key],
  );
});

it("passes on every span from the example's agent while both replicas are restarted in turn", async () => {
  const path = scratchFile('spans.jsonl');
  const backEnd = await startCollector(pipelineTo({ file: { path } }, { grpc: ANY_PORT }));
  const arrived = () => new Set(readFileSync(path, 'utf8').match(/(?<="spanId":")\w{16}/g));

  const flags = [
    ...['--key-prefix', randomUUID(), '--bearer-token', 'secret', '--root-timeout-ms', '300'],
    ...['--forward', `http://${backEnd.grpcAddress}`, '--forward-protocol', 'grpc'],
    ...['--max-connection-age-ms', '700', '--shutdown-delay-ms', '1000'],
  ];
  const replicas = await Promise.all([serveOn(redis, flags), serveOn(redis, flags)]);
  const readyPorts = replicas.map(({ grpcUrl }) => portOf(grpcUrl));
  const otherPaths = new Set<string>();
  const agent = await startCollector(join(ROOT, 'examples/collector-agent.yaml'), {
    AGENT_GRPC: '127.0.0.1:0',
    AGENT_HTTP: '127.0.0.1:0',
    GATEWAY: await startBalancer(readyPorts),
    GATEWAY_TOKEN: 'secret',
    BACK_END: await listen((request, response) => (otherPaths.add(request.url!), request.resume(), response.end())),
  });

  const sent = new Set<string>();
  let isSending = true;
  async function send() {
    for (; isSending; await sleep(50)) {
      const root = otlpSpan('root');
      const children = Array.from({ length: 99 }, () =>
        otlpSpan('child', { traceId: root.traceId, parentSpanId: root.spanId }),
      );
      for (const spans of [children, [root]]) expect((await agent.postOtlp(otlpOf({ cart: spans }))).status).toBe(200);
      for (const { spanId } of [root, ...children]) sent.add(spanId);
    }
  }
  const sending = send();
  const untilItTakesSpans = ({ url }: { url: string }) =>
    expect
      .poll(
        async () => (await fetch(`${url}/metrics`, { headers: { authorization: 'Bearer secret' } })).text(),
        PATIENCE,
      )
      .toMatch(/route="grpc",status="200"/);

  for (const replica of replicas) {
    await untilItTakesSpans(replica);
    const exited = replica.stop();
    await replica.waitFor(/Stopping/, 'stderr');
    readyPorts.shift();
    expect(await exited).toEqual({ code: 0, signal: null });
    const successor = await serveOn(redis, flags);
    readyPorts.push(portOf(successor.grpcUrl));
    await untilItTakesSpans(successor);
  }
  isSending = false;
  await sending;

  await expect.poll(() => arrived().size, { ...PATIENCE, interval: 250 }).toBe(sent.size);
  expect(arrived()).toEqual(sent);
  expect(agent.log()).not.toMatch(/Dropping|Rejecting/);

  const logs = { resourceLogs: [{ scopeLogs: [{ logRecords: [{ body: { stringValue: 'hello' } }] }] }] };
  await agent.post('/v1/logs', JSON.stringify(logs), { 'content-type': 'application/json' });
  await expect.poll(() => [...otherPaths], PATIENCE).toContain('/v1/logs');
}, 120_000);
