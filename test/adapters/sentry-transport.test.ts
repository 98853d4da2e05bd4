import * as Sentry from '@sentry/node';
import { Redis } from 'ioredis';
import { afterAll, describe, expect, it, onTestFinished } from 'vitest';
import type { SpansBuffer } from '../../src/index.js';
import { createSentryTransport, type ReceiverDrop, type SentryTransportOptions } from '../../src/sentry.js';
import { runProgram } from '../support/example.js';
import { drain, namesOf, openBuffer, PATIENCE, startReceiver } from '../support/http.js';
import { startProxy } from '../support/proxy.js';
import { startRedis } from '../../scripts/redis.js';

const redis = await startRedis();
afterAll(() => redis.stop());

function trace(name: string, work = () => {}) {
  Sentry.startNewTrace(() => Sentry.startSpan({ name }, work));
}

describe.each(['stream', 'static'] as const)('with traceLifecycle %s', (traceLifecycle) => {
  function init(buffer: SpansBuffer, options: SentryTransportOptions = {}, sdkOptions: Sentry.NodeOptions = {}) {
    const drops: ReceiverDrop[] = [];
    const errors: Error[] = [];
    Sentry.init({
      dsn: 'http://key@localhost/42',
      tracesSampleRate: 1,
      traceLifecycle,
      defaultIntegrations: false,
      transport: createSentryTransport(buffer, {
        onDrop: (drop) => drops.push(drop),
        onError: (error) => errors.push(error),
        ...options,
      }),
      ...sdkOptions,
    });
    onTestFinished(async () => void (await Sentry.close()));
    return { drops, errors };
  }

  it("has a segment in Redis, under the DSN's project, once the SDK has flushed", async () => {
    const buffer = openBuffer(redis);
    init(buffer);

    trace('checkout', () => Sentry.startSpan({ name: 'charge' }, () => {}));
    await Sentry.flush();

    const segments = await drain(buffer);
    expect(segments).toMatchObject([{ projectId: '42', hasRootSpan: true }]);
    expect(namesOf(segments)).toEqual(['charge', 'checkout']);
  });

  it('puts an error in its segment when asked, and still hands it to the other transport', async () => {
    const buffer = openBuffer(redis);
    const types: string[] = [];
    const forward: SentryTransportOptions['forward'] = () => ({
      send: async ([, items]) => (types.push(...items.map(([{ type }]) => type)), {}),
      flush: async () => true,
    });
    init(buffer, { errorsAsSpans: true, forward });
    trace('checkout', () => Sentry.captureException(new Error('no stock')));
    await Sentry.flush();

    const segments = await drain(buffer);
    expect([segments.length, namesOf(segments).sort()]).toEqual([1, ['checkout', 'exception']]);
    expect(types).toContain('event');
  });

  it('keeps a burst of more traces than the SDK would send at once', async () => {
    const buffer = openBuffer(redis);
    init(buffer);
    for (let index = 0; index < 300; index++) trace('burst');
    await Sentry.flush();
    expect(await drain(buffer)).toHaveLength(300);
  });

  it('applies projectId and beforeBuffer', async () => {
    const buffer = openBuffer(redis);
    const { drops } = init(buffer, {
      projectId: 'shop',
      beforeBuffer: (span) => (String(span.payload).includes('noise') ? null : span),
    });

    trace('noise');
    trace('signal');
    await Sentry.flush();

    expect(namesOf(await drain(buffer))).toEqual(['signal']);
    expect(drops).toEqual([{ projectId: 'shop', reason: 'filtered', count: 1 }]);
  });

  it('forwards errors to the DSN, and no spans', async () => {
    const items: string[] = [];
    const upstream = await startReceiver(openBuffer(redis), { onItem: ({ type }) => items.push(type) });
    const buffer = openBuffer(redis);
    const sdkOptions = { dsn: `http://key@127.0.0.1:${upstream.port}/42`, transportOptions: { proxy: false as const } };
    init(buffer, { forward: Sentry.makeNodeTransport }, sdkOptions);

    trace('checkout', () => void Sentry.captureException(new Error('declined')));
    await Sentry.flush();

    expect(items).toContain('event');
    expect(await upstream.stored()).toEqual([]);
    expect(namesOf(await drain(buffer))).toEqual(['checkout']);
  });

  it('has the SDK back off while Redis is full, and counts what it holds back', async () => {
    const admin = new Redis(redis.url);
    onTestFinished(() => admin.config('SET', 'maxmemory', 0).then(() => admin.disconnect()));
    const buffer = openBuffer(redis);
    let offered = 0;
    const { drops } = init(buffer, { beforeBuffer: (span) => (offered++, span) });
    await admin.config('SET', 'maxmemory', 1);

    let sent = 0;
    do {
      trace('refused');
      await Sentry.flush();
    } while (++sent === offered && sent < 20);

    expect(offered).toBe(sent - 1);
    expect(drops).toEqual(Array(sent).fill({ projectId: '42', reason: 'backpressure', count: 1 }));

    await admin.config('SET', 'maxmemory', 0);
    const sendAgain = async () => (trace('taken'), await Sentry.flush(), namesOf(await drain(buffer)));
    await expect.poll(sendAgain, PATIENCE).toEqual(['taken']);
  });

  it('reports and counts an outage, without failing the application', async () => {
    const proxy = await startProxy(redis);
    onTestFinished(() => proxy.stop());
    const { drops, errors } = init(openBuffer(proxy, { commandTimeoutMs: 200 }));
    proxy.refuse();

    trace('lost');
    await Sentry.flush();

    expect(errors).toMatchObject([{ code: 'REDIS_UNAVAILABLE' }]);
    expect(drops).toEqual([{ projectId: '42', reason: 'unavailable', count: 1 }]);
  });

  it('asks for projectId when a tunnel hides the DSN', () => {
    const { errors } = init(openBuffer(redis), {}, { tunnel: '/tunnel' });
    expect(errors).toMatchObject([{ option: 'projectId' }]);
  });

  it("does not trace its own Redis calls, nor store the flusher's and the reporter's spans", async () => {
    const env = { REDIS_URL: redis.url, LIFECYCLE: traceLifecycle, PREFIX: `{"${traceLifecycle}"}` };
    const program = runProgram(['test/adapters/programs/self-traced.ts'], env);

    const { tracedByWriting, tracedByFlushing, delivered } = JSON.parse((await program.waitFor(/^.+\n/))[0]);

    const redisGet = expect.stringMatching(/\bget\b/);
    expect(tracedByWriting).toEqual([redisGet, 'checkout']);
    expect(tracedByFlushing).toEqual(
      expect.arrayContaining([expect.stringContaining('evalsha'), 'spans-buffer flush', 'store segment']),
    );
    expect(delivered).toEqual([['checkout', redisGet]]);
  });
});

it.each([{ projectId: '' }, { retentionDays: -1 }, { forward: true }])(
  'refuses %j before the SDK can hide it',
  (options) => {
    expect(() => createSentryTransport(openBuffer(redis), options as SentryTransportOptions)).toThrow(
      expect.objectContaining({ option: Object.keys(options)[0] }),
    );
  },
);
