// Whether the time that a back end takes to answer limits `serve --forward`.
import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { gunzipSync } from 'node:zlib';
import { Command } from 'commander';
import { wholeNumberFlag } from '../../scripts/flags.js';
import { encode, OtlpRequest } from '../../scripts/otlp-types.js';
import { startRedisProcess } from '../../scripts/redis.js';
import { buildRelease, LAST_RELEASE } from '../../scripts/release.js';
import { buildCopy } from '../build.js';
import { count, summarise, times } from '../summary.js';
import { chunk } from '../workloads.js';
import { startServer } from './processes.js';
import { spansIn } from './traffic.js';

const [REQUEST_SPANS, REQUESTS_AT_ONCE, PATIENCE_MS] = [512, 4, 120_000];

const { size, segmentSpans, delayMs, runs, release } = new Command('npx tsx bench/end-to-end/slow-back-end.ts')
  .description('Measures serve --forward before a back end that answers at once, and before one that answers late.')
  .addOption(wholeNumberFlag('--size <spans>', 'spans in a run', 300_000))
  .addOption(wholeNumberFlag('--segment-spans <count>', 'spans in a segment', 2))
  .addOption(wholeNumberFlag('--delay-ms <ms>', 'how late', 200))
  .addOption(wholeNumberFlag('--runs <count>', 'measured runs of each, after a warm-up', 3))
  .option('--release', `measure ${LAST_RELEASE} in place of these sources`)
  .parse()
  .opts<{ size: number; segmentSpans: number; delayMs: number; runs: number; release?: true }>();

const stops: (() => unknown)[] = [];

/** Spans of about 500 bytes. Each round has ids of its own. */
function requestsOf(round: number, spanCount: number) {
  const ids = Array.from({ length: spanCount }, (_, index) =>
    (round * size + index + 1).toString(16).padStart(16, '0'),
  );
  const attributes = Array.from({ length: 10 }, (_, i) => ({
    key: `key.${i}`,
    value: { stringValue: 'v'.repeat(28) },
  }));
  const spans = chunk(ids, segmentSpans).flatMap(([root = '', ...children]) =>
    [root, ...children].map((id) => ({
      traceId: Buffer.from(root.repeat(2), 'hex'),
      spanId: Buffer.from(id, 'hex'),
      parentSpanId: Buffer.from(id === root ? '' : root, 'hex'),
      name: 'GET /cart',
      startTimeUnixNano: '1700000000000000000',
      endTimeUnixNano: '1700000000100000000',
      attributes,
    })),
  );
  const resource = { attributes: [{ key: 'service.name', value: { stringValue: 'cart' } }] };
  return chunk(spans, REQUEST_SPANS).map((spans) =>
    encode(OtlpRequest, { resourceSpans: [{ resource, scopeSpans: [{ spans }] }] }),
  );
}

/** Starts a gateway with a Redis and a back end of its own. */
async function startGateway(folder: string, answersAfterMs: number) {
  let accepted = 0;
  const backEnd = createServer({ keepAliveTimeout: 0 }, async (request, response) => {
    const spans = [...spansIn(gunzipSync(await buffer(request)))].length;
    if (answersAfterMs > 0) await sleep(answersAfterMs);
    accepted += spans;
    response.end();
  });
  await once(backEnd.listen(0, '127.0.0.1'), 'listening');
  stops.push(() => backEnd.close().closeAllConnections());
  const redis = await startRedisProcess();
  stops.push(() => redis.stop());
  const args = [
    ...[join(folder, 'dist/cli/main.js'), 'serve', '--port', '0', '--redis', redis.url, '--root-timeout-ms', '250'],
    ...['--forward', `http://127.0.0.1:${(backEnd.address() as AddressInfo).port}/v1/traces`],
  ];
  const serve = await startServer(process.execPath, args, /Listening on \S+:(\d+)/);
  stops.push(() => serve.stop());

  async function postAll(bodies: Iterable<Buffer>) {
    const options = { method: 'POST', headers: { 'content-type': 'application/x-protobuf' } };
    for (const body of bodies) {
      const { status } = await fetch(`http://127.0.0.1:${serve.port}/v1/traces`, { ...options, body });
      if (status !== 200) throw new Error(`A request got the status ${status}: ${serve.log()}`);
    }
  }

  /** Gives spans a second, from the first request until the back end has accepted the last span. */
  async function measure(requests: Buffer[], spanCount: number) {
    const [start, goal, queue] = [performance.now(), accepted + spanCount, requests.values()];
    await Promise.all(Array.from({ length: REQUESTS_AT_ONCE }, () => postAll(queue)));
    while (accepted < goal && performance.now() - start < PATIENCE_MS) await sleep(5);
    if (accepted !== goal) throw new Error(`The back end has ${accepted} spans, not ${goal}: ${serve.log()}`);
    return (spanCount * 1000) / (performance.now() - start);
  }
  return { measure, rates: [] as number[] };
}

try {
  const folder = release ? buildRelease() : await buildCopy();
  if (!release) stops.push(() => rmSync(folder, { recursive: true }));
  const gateways = [await startGateway(folder, 0), await startGateway(folder, delayMs)];
  for (let round = 0; round <= runs; round++) {
    const spanCount = round === 0 ? Math.ceil(size / 5) : size;
    const requests = requestsOf(round, spanCount);
    for (const { measure, rates } of round % 2 ? gateways : gateways.toReversed()) {
      const rate = await measure(requests, spanCount);
      if (round > 0) rates.push(rate);
    }
  }
  const [atOnce = 0, late = 0] = gateways.map(({ rates }) => summarise(rates).median);
  console.log(`Spans a second: ${count(atOnce)} at 0 ms, and ${count(late)} at ${delayMs} ms.`);
  console.log(`That is ${times(late / atOnce)}. The target is 0.80× or more.`);
} finally {
  for (const stop of stops.toReversed()) await stop();
}
