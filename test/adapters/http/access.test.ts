import { afterAll, describe, expect, it } from 'vitest';
import { resolveServerSettings } from '../../../src/adapters/http/listening.js';
import type { HttpServerOptions } from '../../../src/http.js';
import { envelopeOf, openBuffer, otlpOf, startReceiver } from '../../support/http.js';
import { startRedis } from '../../../scripts/redis.js';

const redis = await startRedis();
afterAll(() => redis.stop());

const receiverWith = (options?: HttpServerOptions) => startReceiver(openBuffer(redis), options);

describe('credentials', () => {
  const dsnKeys = { 7: ['oldkey', 'newkey'], 8: 'eightkey' };
  const bearerToken = 'the-token';
  const bearer = { authorization: `Bearer ${bearerToken}` };

  it.each([
    [200, 'a key in the query', '/api/7/envelope/?sentry_version=7&sentry_key=oldkey', {}],
    [200, 'a key in the header', '/api/7/envelope/', { 'x-sentry-auth': 'Sentry sentry_key=newkey, sentry_version=7' }],
    [200, 'the bearer token', '/api/9/envelope/', bearer],
    [401, 'no key', '/api/7/envelope/', {}],
    [401, 'a wrong bearer token', '/api/7/envelope/', { authorization: 'Bearer the-toke' }],
    [403, "another project's key", '/api/7/envelope/?sentry_key=eightkey', {}],
    [403, 'an empty key', '/api/7/envelope/?sentry_key=', {}],
    [403, 'a project without keys', '/api/constructor/envelope/?sentry_key=oldkey', {}],
  ])('answers %i to an envelope with %s', async (status, _, path, headers) => {
    const { post, stored } = await receiverWith({ dsnKeys, bearerToken });
    const response = await post(path, envelopeOf('a'), headers);
    expect(response.status).toBe(status);
    expect(await response.text()).not.toMatch(/oldkey|newkey|eightkey|the-toke/);
    expect(await stored()).toEqual(status === 200 ? ['a'] : []);
  });

  it('needs the bearer token on every route but the health check', async () => {
    const { url, postOtlp, postEnvelope, stored } = await receiverWith({
      bearerToken,
      metrics: (_, response) => response.end(),
    });
    const statuses = async (name: string, headers: Record<string, string>) => [
      (await postOtlp(otlpOf({ cart: [name] }), headers)).status,
      (await postEnvelope(envelopeOf(name), headers)).status,
      (await fetch(`${url}/metrics`, { headers })).status,
      (await fetch(`${url}/healthz`, { headers })).status,
    ];
    expect(await statuses('without', {})).toEqual([401, 401, 401, 200]);
    expect(await statuses('with', bearer)).toEqual([200, 200, 200, 200]);
    expect(await stored()).toEqual(['with', 'with']);
  });

  it('closes the OTLP route when it has only DSN keys', async () => {
    const { postOtlp } = await receiverWith({ dsnKeys });
    const response = await postOtlp(otlpOf({ 7: ['a'] }), { authorization: 'Bearer undefined' });
    expect(await response.json()).toEqual({ code: 16, message: expect.stringContaining('only DSN keys') });
  });
});

describe('CORS', () => {
  const origin = 'https://shop.example';

  it('answers the preflight of an allowed origin without credentials', async () => {
    const { url } = await receiverWith({ allowedOrigins: ['https://Shop.example:443/'], bearerToken: 'token' });
    const response = await fetch(`${url}/v1/traces`, {
      method: 'OPTIONS',
      headers: { origin, 'access-control-request-method': 'POST', 'access-control-request-headers': 'authorization' },
    });
    expect(response.status).toBe(204);
    expect(Object.fromEntries(response.headers)).toMatchObject({
      'access-control-allow-origin': origin,
      'access-control-allow-methods': 'POST',
      'access-control-allow-headers': 'authorization',
      vary: 'Origin',
    });
  });

  it('lets an allowed page read a refusal and its rate-limit headers', async () => {
    const { postEnvelope } = await receiverWith({ allowedOrigins: [origin] });
    const response = await postEnvelope('not an envelope', { origin });
    expect(response.status).toBe(400);
    expect(Object.fromEntries(response.headers)).toMatchObject({
      'access-control-allow-origin': origin,
      'access-control-expose-headers': 'Retry-After, X-Sentry-Rate-Limits',
    });
  });

  it('allows every origin with *, but not its cookies', async () => {
    const { postEnvelope, stored } = await receiverWith({ allowedOrigins: ['*'] });
    const { headers } = await postEnvelope(envelopeOf('a'), { origin });
    expect([headers.get('access-control-allow-origin'), headers.get('access-control-allow-credentials')]).toEqual([
      '*',
      null,
    ]);
    expect(await stored()).toEqual(['a']);
  });

  it.each([
    [[], origin],
    [[origin], `${origin}.other.example`],
    [[origin], 'http://shop.example'],
    [[origin], 'null'],
  ])('with %j allowed, stores nothing from a page of %s', async (allowedOrigins, from) => {
    const { postEnvelope, stored } = await receiverWith({ allowedOrigins });
    const response = await postEnvelope(envelopeOf('a'), { origin: from });
    expect([response.status, response.headers.get('access-control-allow-origin')]).toEqual([403, null]);
    expect(await stored()).toEqual([]);
  });
});

describe('the address', () => {
  it('is loopback by default', async () => {
    expect((await receiverWith()).url).toMatch(/^http:\/\/127\.0\.0\.1:\d+$/);
  });

  it.each(['localhost', '127.0.0.2', '::1', '::ffff:127.0.0.1'])('may be %s without a credential', (host) => {
    expect(resolveServerSettings({ host }).host).toBe(host);
  });

  it.each(['0.0.0.0', '::', '192.0.2.1', '127.0.0.1.example'])(
    'may be %s only with a credential or by choice',
    (host) => {
      expect(() => resolveServerSettings({ host })).toThrow(/open to other machines/);
      for (const choice of [{ bearerToken: 'token' }, { dsnKeys: { 7: 'key' } }, { allowUnauthenticated: true }]) {
        expect(resolveServerSettings({ host, ...choice }).host).toBe(host);
      }
    },
  );

  it('names a port that is in use', async () => {
    const { port } = await receiverWith();
    await expect(receiverWith({ port })).rejects.toThrow(`port ${port} is in use`);
  });
});
