// Records what this version writes to Redis: `npx tsx test/store/formats/record.ts`.
// The recording of a released format is never made again. A new format gets a file of its own.
import { writeFileSync } from 'node:fs';
import { Redis } from 'ioredis';
import { SpansBuffer, type Span } from '../../../src/index.js';
import { FORMAT } from '../../../src/store/encoding/format.js';
import { until } from '../../support/redis-admin.js';
import { startRedis } from '../../../scripts/redis.js';
import { takeSnapshot } from './snapshot.js';

const server = await startRedis();
const redis = new Redis(server.url);
const options = { redis, shards: 2 };
const buffer = new SpansBuffer(options);

/** Each span is "id<parent@end". */
function add(traceId: string, spans: string[], to = buffer) {
  const batch = spans.map((text): Span => {
    const [spanId, parentSpanId, end] = text.split(/[<@]/) as [string, string, string];
    const payload = `the payload of span ${spanId} in trace ${traceId}`;
    return { projectId: 1, traceId, spanId, parentSpanId, endTimestampPrecise: Number(end), payload };
  });
  return to.processSpans(batch, { now: 0 });
}

await add('remembered', ['r<@2', 'a<r@1']);
await new SpansBuffer({ ...options, lateSpanWindowMs: 600_000 }).flushSegments(() => {}, { force: true });
await add('retried', ['r<@2', 'a<r@1']);
await buffer.releaseSegments(await buffer.claimSegments({ force: true }));

// The first spans of a prefix have no dictionary. These give it one, and leave again.
await buffer.processSpans(
  Array.from({ length: 2300 }, (_, i) => ({
    projectId: 2,
    traceId: 't',
    spanId: `s${i}`,
    parentSpanId: i ? 's0' : null,
    endTimestampPrecise: i,
    payload: 'the payload of span',
  })),
  { now: -1e6 },
);
await until('the dictionary', async () => (await redis.keys('*:dictionary')).length > 0);
const claimed = await buffer.claimSegments({ now: -1 });
await buffer.ackSegments(claimed.filter(({ projectId }) => projectId === '2'));
await buffer.releaseSegments(claimed.filter(({ projectId }) => projectId === '1'));

await add('whole', ['r<@1700000000.000002', 'a b<r@1700000000.000001', 'é<a b@3']);
for (const span of ['c<b@1', 'd<a@2', 'b<a@3']) await add('waiting', [span]);
await add('capped', ['a<r@1', 'b<r@2', 'c<r@3', 'd<r@4'], new SpansBuffer({ ...options, maxSegmentSpans: 2 }));
for (const span of ['a<r@1', 'c<b@2', 'r<@3']) await add('fork', [span]);
await add(
  'split',
  ['a<r@1', 'b<r@2', 'c<r@3'],
  new SpansBuffer({ ...options, maxSegmentSpans: 2, onOverflow: 'split' }),
);
await add('grouped', ['r<@1', 'b<a@2'], new SpansBuffer({ ...options, groupBy: 'trace' }));

const file = new URL(`format-${FORMAT}.json`, import.meta.url);
writeFileSync(file, `${JSON.stringify(await takeSnapshot(redis), null, 1)}\n`, { flag: 'wx' });
redis.disconnect();
await server.stop();
