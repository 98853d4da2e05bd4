// What an orchestrator, and whoever reads the log, can count on from `serve`.
import { randomUUID } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, describe, expect, it } from 'vitest';
import { parseAllDocuments } from 'yaml';
import { ROOT } from '../cli/support.js';
import { startBackEnd } from '../support/back-end.js';
import { envelopeOf, openBuffer, openSocket, otlpOf, PATIENCE, senderTo } from '../support/http.js';
import { startProxy } from '../support/proxy.js';
import { send } from '../support/redis-admin.js';
import { started } from '../support/redis-rig.js';
import { startRedis } from '../../scripts/redis.js';
import { grpcSender, portOf, runServe, scratchFile, serveOn } from './support.js';

const redis = await startRedis();
afterAll(() => redis.stop());

const SUCCESS = { code: 0, signal: null };
const statusOf = async (url: string, token = '') =>
  (await fetch(url, { headers: { authorization: `Bearer ${token}` } })).status;

describe('before Redis is there', () => {
  async function serveWithoutRedis(keyPrefix: string) {
    const proxy = await started(startProxy(redis));
    proxy.refuse();
    const program = runServe(['--redis', proxy.url, '--key-prefix', keyPrefix, '--command-timeout-ms', '3000']);
    const [, url] = await program.waitFor(/Waiting for Redis.* (http\S+)/, 'stderr');
    return { proxy, program, url: url! };
  }

  it('is alive and unready, and then takes spans with the shards that Redis has', async () => {
    const buffer = openBuffer(redis, { shards: 3 });
    await buffer.processSpans([{ projectId: 1, traceId: 't', spanId: 's', endTimestampPrecise: 1, payload: '{}' }]);
    const { proxy, program, url } = await serveWithoutRedis(buffer.options.keyPrefix);
    const post = async () => (await senderTo(url).postOtlp(otlpOf({ cart: ['a'] }))).status;
    expect([await statusOf(`${url}/livez`), await statusOf(`${url}/healthz`), await post()]).toEqual([200, 503, 503]);
    expect(await (await fetch(`${url}/metrics`)).text()).toMatch(/^spans_buffer_redis_up.* 0$/m);

    proxy.resume();

    await program.waitFor(/Listening on/, 'stderr');
    expect([await statusOf(`${url}/healthz`), await post()]).toEqual([200, 200]);
    expect((await buffer.stats()).spans.accepted).toBe(2);
  });

  it('stops on a signal', async () => {
    const { program } = await serveWithoutRedis(randomUUID());
    expect(await program.stop()).toEqual(SUCCESS);
  });

  it('does not wait for a wrong password to mend', async () => {
    const program = runServe(['--redis', redis.url.replace('//', '//nobody:wrong@')]);
    expect((await program.exited).code).toBe(1);
    expect(program.stderr()).toContain('WRONGPASS');
  });
});

describe('on SIGTERM', () => {
  it('turns unready and, by default, goes on accepting', async () => {
    const server = await serveOn(redis, [], { SPANS_BUFFER_SHUTDOWN_DELAY_MS: undefined });
    const exited = server.stop();
    await server.waitFor(/Stopping/, 'stderr');

    const [ready, alive, posted, grpcError] = await Promise.all([
      statusOf(`${server.url}/healthz`),
      statusOf(`${server.url}/livez`),
      server.postEnvelope(envelopeOf('late')),
      grpcSender(new URL(server.grpcUrl).host)('late'),
    ]);

    expect([ready, alive, posted.status, posted.headers.get('connection'), grpcError]).toEqual([
      503,
      200,
      200,
      'close',
      null,
    ]);
    expect(await exited).toEqual(SUCCESS);
  });

  // Every other limit is ten minutes, so only the deadline can end these within the test's time.
  it.each(['answers', 'hangs too'])(
    'is gone by the deadline with a sender and a back end that hang, and a Redis that %s',
    async (how) => {
      const proxy = await started(startProxy(redis));
      const backEnd = await startBackEnd(() => new Promise(() => {}));
      const limits = ['read', 'command', 'forward'].map((name) => `--${name}-timeout-ms=600000`);
      const buffer = openBuffer(redis);
      const flags = ['--key-prefix', buffer.options.keyPrefix, '--shards=2', '--root-timeout-ms=20', ...limits];
      const server = await serveOn(proxy, [...flags, '--forward', backEnd.url, '--shutdown-timeout-ms=500']);
      await server.postOtlp(otlpOf({ cart: ['a'] }));
      await expect.poll(() => backEnd.requests.length, PATIENCE).toBe(1);
      await (await openSocket(portOf(server.url))).startPost(100);
      if (how !== 'answers') proxy.stall();

      expect(await server.stop()).toEqual(SUCCESS);

      expect(server.stderr()).toContain('Cutting off');
      expect((await buffer.stats()).spans).toMatchObject({ buffered: 1, delivered: 0 });
    },
  );
});

it('logs when it starts and stops refusing, and when Redis comes back empty', async () => {
  const own = await started(startRedis());
  const server = await serveOn(own, ['--root-timeout-ms=600000']);
  const post = async () => (await server.postOtlp(otlpOf({ cart: ['a'] }))).status;
  await post();

  await send(own, 'CONFIG', 'SET', 'maxmemory', 1);
  await expect.poll(post, PATIENCE).toBe(503);
  await server.waitFor(/Refusing spans\. .*maxmemory/, 'stderr');
  await send(own, 'CONFIG', 'SET', 'maxmemory', 0);
  await expect.poll(() => post().then(server.stderr), PATIENCE).toContain('Accepting spans again');
  await send(own, 'FLUSHALL');

  await server.waitFor(/Redis came back empty.* It held \d+ undelivered span/, 'stderr');
  expect(server.stderr().match(/Refusing spans/g)).toHaveLength(1);
});

it("opens /metrics and nothing else to the metrics token, and keeps a policy's name text there", async () => {
  const policies = scratchFile('policies.json');
  writeFileSync(policies, JSON.stringify({ policies: [{ name: 'a\u001b[2J\r"\n', type: 'always_sample' }] }));
  const flags = ['--sampling', policies, '--root-timeout-ms=20', '--bearer-token=writes'];
  const server = await serveOn(redis, flags, { SPANS_BUFFER_METRICS_TOKEN: 'reads' });
  const post = async (token: string) =>
    (await server.postOtlp(otlpOf({ cart: ['a'] }), { authorization: `Bearer ${token}` })).status;
  const scrape = async (token: string) =>
    (await fetch(`${server.url}/metrics`, { headers: { authorization: `Bearer ${token}` } })).text();

  expect([await post('reads'), await post('writes')]).toEqual([401, 200]);
  await expect.poll(() => scrape('writes'), PATIENCE).toContain(String.raw`policy="a\\u001b[2J\\u000d\"\n"`);
  expect([await statusOf(`${server.url}/metrics`, 'reads'), await statusOf(`${server.url}/metrics`)]).toEqual([
    200, 401,
  ]);
});

it("starts with the arguments of the example's manifest, and answers its probes", async () => {
  const [deployment] = parseAllDocuments(readFileSync(join(ROOT, 'examples/kubernetes.yaml'), 'utf8'));
  const [{ args, startupProbe, livenessProbe, readinessProbe }] = deployment!.toJS().spec.template.spec.containers;
  const backEnd = await startBackEnd();
  // The last of two flags wins, which keeps this on loopback.
  const here = [
    '--host=127.0.0.1',
    '--grpc-port=0',
    `--forward=${backEnd.origin}`,
    '--sampling=examples/sampling.yaml',
  ];
  const server = await serveOn(redis, [...args.slice(1), ...here], { SPANS_BUFFER_BEARER_TOKEN: 'secret' });
  for (const { httpGet } of [startupProbe, livenessProbe, readinessProbe]) {
    expect(await statusOf(server.url + httpGet.path)).toBe(200);
  }
});

it.each([
  [['--listen-cert-file', 'missing.pem'], /--listen-cert-file "missing.pem" cannot be read/],
  [['--shutdown-delay-ms', '30000'], /--shutdown-timeout-ms must be a whole number from 30001/],
])('refuses to start with %j', async (flags, message) => {
  const program = runServe(['--redis', redis.url, ...flags]);
  expect([(await program.exited).code, program.stderr()]).toEqual([2, expect.stringMatching(message)]);
});
