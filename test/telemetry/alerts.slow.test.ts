import { readFileSync } from 'node:fs';
import { metrics } from '@opentelemetry/api';
import { describe, expect, it, onTestFinished } from 'vitest';
import { startHttpServer } from '../../src/http.js';
import type { SpansBufferOptions } from '../../src/index.js';
import { createOtlpSink } from '../../src/otlp.js';
import { readEnvelope } from '../../src/sentry.js';
import { startPrometheus } from '../../src/telemetry/prometheus.js';
import { startBackEnd } from '../support/back-end.js';
import { drain, span } from '../support/deployments.js';
import { envelopeOf } from '../support/http.js';
import { checkAlert, findPromtool, parseScrape } from '../support/prometheus.js';
import { info, send, until } from '../support/redis-admin.js';
import { expectRoundTrip, open, started } from '../support/redis-rig.js';
import { startRedisProcess } from '../../scripts/redis.js';

const RULES = /```yaml\n(groups:[^`]*)```/.exec(
  readFileSync(new URL('../../docs/operations.md', import.meta.url), 'utf8'),
)![1]!;
const promtool = await findPromtool();

/** A receiver with its metrics, as `serve` runs it, that has delivered a segment. */
async function startService() {
  const redis = await started(startRedisProcess());
  const scraping = startPrometheus();
  onTestFinished(() => metrics.disable());
  const another = (options: Partial<SpansBufferOptions> = {}) =>
    open(redis.url, { commandTimeoutMs: 3000, onWarning: () => {}, ...options });
  const buffer = another({ maxSegmentSpans: 2 });
  const server = await startHttpServer(buffer, { port: 0, metrics: scraping });
  onTestFinished(() => server.close());
  await expectRoundTrip(buffer);
  const sink = createOtlpSink({ url: (await startBackEnd(() => 401)).url, onError: () => {} });
  const scrape = async () => parseScrape(await (await fetch(`${server.url}/metrics`)).text());
  return { redis, buffer, another, sink, url: server.url, scrape };
}

function refuse(): never {
  throw new Error('refused');
}

const CAUSES: Record<string, (service: Awaited<ReturnType<typeof startService>>) => Promise<unknown>> = {
  async RedisDown({ redis, buffer, scrape }) {
    // Its last gauges would raise another alert if they were repeated.
    await buffer.processSpans([span('x')], { now: Date.now() - 100_000 });
    await scrape();
    await redis.kill();
  },
  RedisRefusesWrites: ({ redis }) => send(redis, 'CONFIG', 'SET', 'min-replicas-to-write', 1),
  async RedisFilling({ redis }) {
    await send(
      redis,
      'CONFIG',
      'SET',
      'maxmemory',
      Math.round(Number((await info(redis, 'memory')).used_memory) / 0.85),
    );
  },
  FlushersBehind: ({ buffer }) => buffer.processSpans([span('x')], { now: Date.now() - 100_000 }),
  async CallbacksFailing({ buffer }) {
    await buffer.processSpans(Array.from({ length: 1001 }, (_, i) => span('r', null, { traceId: `t${i}` })));
    await buffer.flushSegments(refuse, { force: true, limit: 2000, retryDelayMs: 60_000 });
  },
  async BackEndFailing({ buffer, sink }) {
    await buffer.processSpans(readEnvelope(envelopeOf('x'), { projectId: 1 }).spans);
    await buffer.flushSegments(sink, { force: true, callbackTimeoutMs: 2000, onError: () => {} });
  },
  async SpansLost({ buffer, another }) {
    await another({ ttlMs: 1 }).processSpans([span('x')]);
    await until('it expires', () => drain(buffer, {}).then(async () => (await buffer.stats()).spans.expired));
  },
  async SpansDeadLettered({ buffer }) {
    await buffer.processSpans([span('x')]);
    await buffer.flushSegments(refuse, { force: true, maxAttempts: 1, onDeadLetter: () => {} });
  },
  SpansRejectedOrEvicted: ({ buffer }) => buffer.processSpans([span('x'), span('y', 'x'), span('z', 'x')]),
  ReceiverDropsSpans({ url }) {
    const body = JSON.stringify({ resourceSpans: [{ scopeSpans: [{ spans: [{ name: 'without ids' }] }] }] });
    return fetch(`${url}/v1/traces`, { method: 'POST', headers: { 'content-type': 'application/json' }, body });
  },
};

describe('the documented alert', () => {
  it.for([...RULES.matchAll(/alert: (\w+)/g)].map(([, name]) => name!))(
    '%s fires on its cause alone',
    async (alert, { skip }) => {
      if ('skipReason' in promtool) return skip(promtool.skipReason);
      const service = await startService();
      const before = await service.scrape();
      await CAUSES[alert]!(service);
      await expect(checkAlert(promtool.path, RULES, alert, [before, await service.scrape()])).resolves.toBeUndefined();
    },
  );
});
