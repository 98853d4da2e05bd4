import { afterEach, beforeEach, expect, it } from 'vitest';
import { SpansBuffer } from '../../src/index.js';
import { runExample } from '../support/example.js';
import { envelopeOf, otlpOf, otlpSpan, PATIENCE, senderTo, sentrySpan } from '../support/http.js';
import { startRedis, type TestRedis } from '../../scripts/redis.js';

let redis: TestRedis;
beforeEach(async () => void (redis = await startRedis()));
afterEach(() => redis.stop());

const SUCCESS = { code: 0, signal: null };

async function runReceiver(file: string) {
  const program = runExample(file, { REDIS_URL: redis.url, PORT: '0' });
  const [, url] = await program.waitFor(/Listening on (\S+)\n/, 'stderr');
  return { ...program, ...senderTo(url) };
}

it('http-receiver.ts prints a scrubbed segment', async () => {
  const example = await runReceiver('http-receiver.ts');

  await example.postEnvelope(envelopeOf('GET /reset?token=s3cret'));

  const [line] = await example.waitFor(/.+\n/);
  expect(JSON.parse(line)).toEqual({ project: '7', names: ['GET /reset?token=[Filtered]'] });
  expect(await example.stop()).toEqual(SUCCESS);
});

it('sentry-transport.ts prints the segment that it traced', async () => {
  const example = runExample('sentry-transport.ts', { REDIS_URL: redis.url });

  expect(await example.exited).toEqual(SUCCESS);

  const { project, names } = JSON.parse(example.stdout());
  expect([project, names.sort()]).toEqual(['42', ['charge card', 'checkout', 'reserve stock']]);
});

it('keep-slow-or-failed.ts prints those segments whole, and no others', async () => {
  const example = await runReceiver('keep-slow-or-failed.ts');
  const root = otlpSpan('has a failed child');
  const child = otlpSpan('failed', { traceId: root.traceId, parentSpanId: root.spanId, status: { code: 2 } });

  await example.postEnvelope(envelopeOf('quick', sentrySpan('slow', { end_timestamp: 1_700_000_002 })));
  await example.postOtlp(otlpOf({ cart: [child, root, 'also quick'] }));
  const buffer = new SpansBuffer({ redis: redis.url });
  await expect.poll(async () => (await buffer.stats()).spans.delivered, PATIENCE).toBe(5);
  await buffer.close();

  expect(await example.stop()).toEqual(SUCCESS);
  const lines = example.stdout().trim().split('\n');
  const kept = lines.map((line) =>
    JSON.parse(line)
      .spans.map(({ name }: { name: string }) => name)
      .sort(),
  );
  expect(kept.sort()).toEqual([['failed', 'has a failed child'], ['slow']]);
});
