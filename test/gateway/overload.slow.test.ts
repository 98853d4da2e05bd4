import { randomUUID } from 'node:crypto';
import { afterAll, expect, it } from 'vitest';
import { startBackEnd } from '../support/back-end.js';
import { openBuffer, otlpOf, PATIENCE } from '../support/http.js';
import { startRedis } from '../../scripts/redis.js';
import { serveOn } from './support.js';

const redis = await startRedis();
afterAll(() => redis.stop());

async function serveTo(url: string, ttlMs: number) {
  const keyPrefix = randomUUID();
  const times = [`--ttl-ms=${ttlMs}`, '--root-timeout-ms=20', '--timeout-ms=20'];
  const server = await serveOn(redis, ['--key-prefix', keyPrefix, '--shards=2', '--forward', url, ...times]);
  const post = () => server.postOtlp(otlpOf({ cart: Array(20).fill('span') }));
  return { ...server, post, buffer: openBuffer(redis, { keyPrefix }) };
}

it('warns of a backlog, and tells senders to retry before any accepted span expires', async () => {
  let isDown = true;
  const backEnd = await startBackEnd(() => (isDown ? 503 : undefined));
  const server = await serveTo(backEnd.url, 30_000);
  let response = await server.post();

  await expect.poll(async () => (response = await server.post()).status, { timeout: 29_000, interval: 250 }).toBe(503);
  isDown = false;

  expect(response.headers.get('retry-after')).toBe('5');
  await server.waitFor(/The backlog is growing[^]*Refusing spans\. A backlog of [\d,]+ segments/, 'stderr');
  await server.waitFor(/caught up/, 'stderr');
  await expect.poll(async () => (await server.post()).status, PATIENCE).toBe(200);
  await expect.poll(async () => (await server.buffer.stats()).spans.buffered, PATIENCE).toBe(0);
  expect(backEnd.accepted).toHaveLength((await server.buffer.stats()).spans.accepted);
}, 90_000);

it('logs spans that expire', async () => {
  const backEnd = await startBackEnd();
  const server = await serveTo(backEnd.url, 60_000);
  await server.post();
  await expect.poll(() => backEnd.accepted.length, PATIENCE).toBe(20);
  const writer = openBuffer(redis, { keyPrefix: server.buffer.options.keyPrefix, ttlMs: 1, onWarning() {} });
  await writer.processSpans([{ projectId: 1, traceId: 't', spanId: 's', endTimestampPrecise: 1, payload: '{}' }]);
  await server.waitFor(/1 span expired/, 'stderr');
});
