import { existsSync } from 'node:fs';
import type { RequestListener } from 'node:http';
import { delimiter, join } from 'node:path';
import type { BrowserOptions } from '@sentry/browser';
import { buildSync } from 'esbuild';
import { chromium } from 'playwright-core';
import { afterAll, describe, expect, it, onTestFinished } from 'vitest';
import { createHttpHandler } from '../../src/http.js';
import type { SpansBuffer } from '../../src/index.js';
import { drain, listen, namesOf, openBuffer, startReceiver } from '../support/http.js';
import { send } from '../support/redis-admin.js';
import { startRedis } from '../../scripts/redis.js';

/** What the bundle of page.ts is called in the page. */
declare const shop: typeof import('./page.js');

function findChromium() {
  const folders = (process.env.PATH ?? '').split(delimiter);
  const names = ['chromium', 'chromium-browser', 'google-chrome'];
  const path = process.env.CHROMIUM ?? names.flatMap((name) => folders.map((at) => join(at, name))).find(existsSync);
  if (!path) throw new Error('There is no Chromium on the PATH. Install it ("apt install chromium"), or set CHROMIUM.');
  return path;
}

const browser = await chromium.launch({
  executablePath: findChromium(),
  args: ['--no-proxy-server', '--disable-quic'],
});
afterAll(() => browser.close());
const redis = await startRedis();
afterAll(() => redis.stop());

const entryPoints = [join(import.meta.dirname, 'page.ts')];
const script = buildSync({ entryPoints, bundle: true, globalName: 'shop', write: false }).outputFiles[0]!.text;
const site: RequestListener = ({ url }, response) => {
  response.setHeader('content-type', url === '/page.js' ? 'text/javascript' : 'text/html');
  response.end(url === '/page.js' ? script : '<!doctype html><meta charset="utf-8"><script src="/page.js"></script>');
};

const dsnKeys = { 42: 'key42' };
const dsnAt = (url: string) => `${url.replace('//', '//key42@')}/42`;

async function openPage(origin: string) {
  const page = await browser.newPage();
  onTestFinished(() => page.close());
  await page.goto(origin);
  return page;
}

async function expectCheckout(buffer: SpansBuffer) {
  const segments = await drain(buffer);
  expect(segments).toMatchObject([{ projectId: '42', hasRootSpan: true }]);
  expect(namesOf(segments)).toEqual(['checkout', 'größe prüfen']);
}

describe.each(['stream', 'static'] as const)("Sentry's browser SDK, with traceLifecycle %s,", (traceLifecycle) => {
  async function checkOut(origin: string, options: BrowserOptions) {
    return (await openPage(origin)).evaluate((given) => shop.checkOut(given), { traceLifecycle, ...options });
  }

  async function receiverFor(...allowedOrigins: string[]) {
    return startReceiver(openBuffer(redis), { dsnKeys, allowedOrigins });
  }

  it('sends to a DSN of another origin, and reads the answer', async () => {
    const origin = await listen(site);
    const { url, buffer } = await receiverFor(origin);
    expect(await checkOut(origin, { dsn: dsnAt(url) })).toEqual([200]);
    await expectCheckout(buffer);
  });

  it('sends through a tunnel of another origin, after a preflight', async () => {
    const origin = await listen(site);
    const { url, buffer } = await receiverFor(origin);
    const transportOptions = { headers: { 'x-shop': 'needs a preflight' } };
    expect(await checkOut(origin, { dsn: dsnAt(origin), tunnel: `${url}/tunnel`, transportOptions })).toEqual([200]);
    await expectCheckout(buffer);
  });

  it("sends through a tunnel in the site's own server", async () => {
    const buffer = openBuffer(redis);
    const origin = await listen((request, response) => handler(request, response, () => site(request, response)));
    const handler = createHttpHandler(buffer, { dsnKeys, tunnelPath: '/tunnel', allowedOrigins: [origin] });
    expect(await checkOut(origin, { dsn: dsnAt(origin), tunnel: '/tunnel' })).toEqual([200]);
    await expectCheckout(buffer);
  });

  it('stores nothing from an origin that is not allowed', async () => {
    const [origin, allowed] = [await listen(site), await listen(site)];
    const { url, stored } = await receiverFor(allowed);
    expect(await checkOut(origin, { dsn: dsnAt(url) })).toEqual([]);
    expect(await checkOut(origin, { dsn: dsnAt(url), tunnel: `${url}/tunnel` })).toEqual([]);
    expect(await stored()).toEqual([]);
  });

  it('is told of backpressure across origins', async () => {
    const origin = await listen(site);
    const { url } = await receiverFor(origin);
    await send(redis, 'CONFIG', 'SET', 'maxmemory', 1);
    onTestFinished(async () => void (await send(redis, 'CONFIG', 'SET', 'maxmemory', 0)));
    expect(await checkOut(origin, { dsn: dsnAt(url) })).toEqual([429]);
  });
});
