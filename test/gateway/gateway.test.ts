import { afterAll, expect, it } from 'vitest';
import type { Segment } from '../../src/index.js';
import { startBackEnd } from '../support/back-end.js';
import { envelopeOf, namesOf, otlpOf, otlpSpan, PATIENCE, sentrySpan } from '../support/http.js';
import { startRedis } from '../../scripts/redis.js';
import { gatewayOn, type Options } from './support.js';

const redis = await startRedis();
afterAll(() => redis.stop());

const start = (options: Options) => gatewayOn(redis, options);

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
    buffer: { rootTimeoutMs: 60_000 },
    onSegment: (s) => segments.push(s),
  });
  await gateway.postEnvelope(envelopeOf('open', sentrySpan('bad', { trace_id: null })));

  const summary = await gateway.stop({ drain: true });

  expect(summary).toMatchObject({ segments: 1, droppedSpans: { invalid: 1 }, undrainedSpans: 0 });
  expect(namesOf(segments)).toEqual(['open']);
  await expect(gateway.buffer.stats()).rejects.toMatchObject({ code: 'CLOSED' });
  await expect(fetch(gateway.url)).rejects.toThrow();
});

it('takes the number of shards from Redis', async () => {
  const first = await start({ buffer: { shards: 3, rootTimeoutMs: 60_000 }, onSegment() {} });
  await first.postEnvelope(envelopeOf('a'));
  const second = await start({ buffer: { keyPrefix: first.buffer.options.keyPrefix }, onSegment() {} });
  expect([second.buffer.options.shards, (await second.postEnvelope(envelopeOf('b'))).status]).toEqual([3, 200]);
});

it.each<[Options, RegExp]>([
  [{}, /forward or onSegment/],
  [{ onSegment() {}, forward: { url: 'http://127.0.0.1:1' } }, /exactly one/],
  [{ grpcPort: 1, forward: { url: 'http://localhost:1' } }, /names this server itself/],
  [{ onSegment() {}, flusher: { concurrency: 0 } }, /concurrency must be/],
])('refuses %j', async (options, message) => {
  await expect(start(options)).rejects.toThrow(message);
});
