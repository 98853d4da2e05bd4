import { setTimeout as sleep } from 'node:timers/promises';
import { Redis } from 'ioredis';
import { afterAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { envelopeOf, openBuffer, openSocket, otlpOf, PATIENCE, startReceiver } from '../../support/http.js';
import { startProxy } from '../../support/proxy.js';
import { startRedis } from '../../../scripts/redis.js';

const redis = await startRedis();
afterAll(() => redis.stop());

async function proxyToRedis() {
  const proxy = await startProxy(redis);
  onTestFinished(() => proxy.stop());
  return proxy;
}

describe('lingerMs', () => {
  it('has requests of idle connections share a script call, and answers each once it is stored', async () => {
    const buffer = openBuffer(redis, { shards: 1 });
    const { port, stored } = await startReceiver(buffer, { lingerMs: 1000 });
    const sockets = await Promise.all([openSocket(port), openSocket(port)]);
    async function post(index: number, name: string, answers: number) {
      const body = envelopeOf(name);
      const head = `POST /api/7/envelope/ HTTP/1.1\r\nHost: localhost\r\nContent-Length: ${body.length}`;
      sockets[index]!.socket.write(`${head}\r\n\r\n${body}`);
      await sockets[index]!.waitFor(new RegExp(`(200 OK.*){${answers}}`, 's'));
    }
    await Promise.all([post(0, 'a', 1), post(1, 'b', 1)]);
    await sleep(1000);

    const calls = vi.spyOn(buffer.store.observer, 'onCall');
    await Promise.all([post(0, 'c', 2), sleep(30).then(() => post(1, 'd', 2))]);

    expect(calls.mock.calls.filter(([script]) => script === 'add-spans')).toHaveLength(1);
    expect(await stored()).toEqual(['a', 'b', 'c', 'd']);
  });

  it('is refused above a second', async () => {
    await expect(startReceiver(openBuffer(redis), { lingerMs: 1001 })).rejects.toThrow('lingerMs');
  });
});

describe('the rate limit', () => {
  const rateLimit = { spans: 3, windowMs: 3_600_000 };

  it('is shared by two receivers, and kept apart per project', async () => {
    const first = await startReceiver(openBuffer(redis, { keyPrefix: 'shared' }), { rateLimit });
    const second = await startReceiver(openBuffer(redis, { keyPrefix: 'shared' }), { rateLimit });
    expect((await first.postEnvelope(envelopeOf('a', 'b', 'c'))).status).toBe(200);

    const refused = await second.postEnvelope(envelopeOf('d'));

    const seconds = Number(refused.headers.get('retry-after'));
    expect(refused.status).toBe(429);
    expect(seconds).toBeGreaterThan(600);
    expect(seconds).toBeLessThanOrEqual(3600);
    expect(refused.headers.get('x-sentry-rate-limits')).toBe(`${seconds}:transaction;span:project:rate_limit`);
    expect(second.drops).toEqual([{ projectId: '7', reason: 'rateLimited', count: 1 }]);
    expect((await second.post('/api/8/envelope/', envelopeOf('e'))).status).toBe(200);
    expect(await first.stored()).toEqual(['a', 'b', 'c', 'e']);
  });

  it('lets a project in again after its window', async () => {
    const { postEnvelope } = await startReceiver(openBuffer(redis), { rateLimit: { spans: 1, windowMs: 500 } });
    const status = async () => (await postEnvelope(envelopeOf('a'))).status;
    await expect.poll(status, PATIENCE).toBe(429);
    await expect.poll(status, PATIENCE).toBe(200);
  });

  it('does not shut out for ever a batch that is larger than the limit', async () => {
    const { postEnvelope } = await startReceiver(openBuffer(redis), { rateLimit });
    expect((await postEnvelope(envelopeOf('a', 'b', 'c', 'd'))).status).toBe(200);
    expect((await postEnvelope(envelopeOf('e'))).status).toBe(429);
  });

  it('stores the other projects of a request in which one is over its limit', async () => {
    const { postOtlp, stored } = await startReceiver(openBuffer(redis), {
      rateLimit: (projectId) => (projectId === 'noisy' ? rateLimit : undefined),
    });
    await postOtlp(otlpOf({ noisy: ['a', 'b', 'c'] }));

    const response = await postOtlp(otlpOf({ noisy: ['d'], quiet: ['e'] }));

    expect(response.status).toBe(429);
    expect(await response.json()).toEqual({ code: 8, message: 'Project "noisy" is over its rate limit.' });
    expect(await stored()).toEqual(['a', 'b', 'c', 'e']);
  });

  it('does not count spans that beforeBuffer dropped', async () => {
    const { postEnvelope, stored } = await startReceiver(openBuffer(redis), {
      rateLimit,
      beforeBuffer: (span) => (String(span.payload).includes('noise') ? null : span),
    });
    await postEnvelope(envelopeOf('noise', 'noise', 'noise'));
    await postEnvelope(envelopeOf('a'));
    expect(await stored()).toEqual(['a']);
  });
});

it('answers an envelope with 429 and OTLP with 503 while Redis is full, and takes them afterwards', async () => {
  const admin = new Redis(redis.url);
  onTestFinished(() => admin.config('SET', 'maxmemory', 0).then(() => admin.disconnect()));
  const { postEnvelope, postOtlp, stored, drops, errors } = await startReceiver(openBuffer(redis));
  const envelope = envelopeOf('a');
  await admin.config('SET', 'maxmemory', 1);

  const refused = await postEnvelope(envelope);

  expect(refused.status).toBe(429);
  expect(refused.headers.get('retry-after')).toMatch(/^[1-9]\d*$/);
  expect(refused.headers.get('x-sentry-rate-limits')).toMatch(/^\d+:transaction;span:organization:backpressure$/);
  expect([drops, errors]).toEqual([[{ projectId: '7', reason: 'backpressure', count: 1 }], []]);
  const otlp = await postOtlp(otlpOf({ cart: ['b'] }));
  expect([otlp.status, await otlp.json(), errors]).toMatchObject([503, { code: 14 }, []]);
  expect(otlp.headers.get('retry-after')).toMatch(/^[1-9]\d*$/);

  await admin.config('SET', 'maxmemory', 0);
  await expect.poll(async () => (await postEnvelope(envelope)).status, PATIENCE).toBe(200);
  expect(await stored()).toEqual(['a']);
});

it('answers 503 during an outage, without naming Redis, and recovers', async () => {
  const proxy = await proxyToRedis();
  const { url, postEnvelope, postOtlp, errors } = await startReceiver(openBuffer(proxy, { commandTimeoutMs: 500 }));
  const requests = () =>
    Promise.all([postEnvelope(envelopeOf('a')), postOtlp(otlpOf({ cart: ['b'] })), fetch(`${url}/healthz`)]);
  proxy.refuse();

  for (const response of await requests()) {
    expect(response.status).toBe(503);
    expect(await response.text()).not.toContain(String(proxy.port));
  }
  expect(errors).toMatchObject(Array(3).fill({ code: 'REDIS_UNAVAILABLE' }));

  proxy.resume();
  await expect.poll(async () => (await requests()).map(({ status }) => status), PATIENCE).toEqual([200, 200, 200]);
});

it('answers only once Redis holds the spans', async () => {
  const proxy = await proxyToRedis();
  const { postEnvelope, stored } = await startReceiver(openBuffer(proxy));
  await postEnvelope(envelopeOf('a'));
  proxy.stall();

  const response = postEnvelope(envelopeOf('b'));

  expect(await Promise.race([response, sleep(300, 'unanswered')])).toBe('unanswered');
  proxy.resume();
  expect((await response).status).toBe(200);
  expect(await stored()).toEqual(['a', 'b']);
});

it('finishes a request in progress when it closes, and does not wait for idle connections', async () => {
  const { port, close, stored } = await startReceiver(openBuffer(redis));
  const [idle, busy] = [await openSocket(port), await openSocket(port)];
  const envelope = envelopeOf('a');
  await busy.startPost(envelope.length);

  const closed = close();
  busy.socket.write(envelope);

  await Promise.all([closed, idle.closed]);
  expect(await busy.waitFor(/200 OK/)).toMatch(/connection: close/i);
  expect(await stored()).toEqual(['a']);
});
