import { randomUUID } from 'node:crypto';
import { afterAll, expect, it, onTestFinished } from 'vitest';
import { type GatewayOptions, startGateway } from '../../src/gateway.js';
import type { Segment } from '../../src/index.js';
import { startBackEnd } from '../support/back-end.js';
import { envelopeOf, namesOf, otlpOf, otlpSpan, PATIENCE, senderTo, sentrySpan } from '../support/http.js';
import { startRedis } from '../support/redis.js';

const redis = await startRedis();
afterAll(() => redis.stop());

async function start(options: Partial<GatewayOptions>) {
  const buffer = { redis: redis.url, keyPrefix: randomUUID(), rootTimeoutMs: 20, ...options.buffer };
  const gateway = await startGateway({ port: 0, ...options, buffer });
  onTestFinished(async () => void (await gateway.stop()));
  return { ...gateway, ...senderTo(gateway.url) };
}

it('forwards the traces that the policies keep, with no other option set', async () => {
  const backEnd = await startBackEnd();
  const gateway = await start({
    forward: { url: backEnd.url },
    sampling: { policies: [{ name: 'failed', type: 'status_code', status_code: { status_codes: ['ERROR'] } }] },
  });
  await gateway.postOtlp(otlpOf({ shop: ['fine', otlpSpan('failed', { status: { code: 2 } })] }));

  await expect.poll(async () => (await gateway.buffer.stats()).spans.buffered, PATIENCE).toBe(0);
  expect(backEnd.accepted).toEqual(['failed']);
  expect(await gateway.stop()).toMatchObject({ segments: 1, sampledOut: 1 });
});

it('hands segments to a function, drains on request, and closes its port and its buffer', async () => {
  const segments: Segment[] = [];
  const gateway = await start({
    buffer: { redis: redis.url, rootTimeoutMs: 60_000 },
    onSegment: (s) => segments.push(s),
  });
  await gateway.postEnvelope(envelopeOf('open', sentrySpan('bad', { trace_id: null })));

  const summary = await gateway.stop({ drain: true });

  expect(summary).toMatchObject({ segments: 1, droppedSpans: { invalid: 1 }, undrainedSpans: 0 });
  expect(namesOf(segments)).toEqual(['open']);
  await expect(gateway.buffer.stats()).rejects.toMatchObject({ code: 'CLOSED' });
  await expect(fetch(gateway.url)).rejects.toThrow();
});

it.each<[Partial<GatewayOptions>, RegExp]>([
  [{}, /forward or onSegment/],
  [{ onSegment() {}, forward: { url: 'http://127.0.0.1:1' } }, /exactly one/],
  [{ grpcPort: 1, forward: { url: 'http://localhost:1' } }, /names this server itself/],
  [{ onSegment() {}, flusher: { concurrency: 0 } }, /concurrency must be/],
])('refuses %j', async (options, message) => {
  await expect(start(options)).rejects.toThrow(message);
});
