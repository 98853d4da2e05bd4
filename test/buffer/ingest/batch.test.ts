// Spans that reach Redis in a reader's batch, and never as objects.
import { randomBytes } from 'node:crypto';
import fc from 'fast-check';
import { describe, expect, it, onTestFinished } from 'vitest';
import { startGateway } from '../../../src/gateway/gateway.js';
import type { HttpServerOptions } from '../../../src/http.js';
import type { Segment, SpansBuffer } from '../../../src/index.js';
import { readOtlpProtobuf, writeOtlpProtobuf } from '../../../src/otlp.js';
import { otlpRequests } from '../../formats/otlp/arbitraries.js';
import { field, fixedField, takeField } from '../../formats/wire.js';
import { startBackEnd } from '../../support/back-end.js';
import { balancedCounts, drain, SINGLE, span, useDeployment } from '../../support/deployments.js';
import { otlpOf, otlpSpan, PATIENCE, senderTo, startReceiver } from '../../support/http.js';

const rig = useDeployment(SINGLE);
const PROTOBUF = { 'content-type': 'application/x-protobuf' };

const receiver = (buffer: SpansBuffer, options?: HttpServerOptions) =>
  startReceiver(buffer, { payload: 'otlp', ...options });
const attribute = (key: string, text: string) => field(1, field(1, key), field(2, field(1, text)));
const spanIn = (traceId = randomBytes(16), ...more: Buffer[]) =>
  Buffer.concat([field(1, traceId), field(2, randomBytes(8)), fixedField(8, 64, 10n ** 18n), ...more]);
const requestOf = (text: string, spans: Buffer[]) =>
  field(1, field(1, attribute('large', text)), field(2, ...spans.map((one) => field(2, one))));

async function delivered(buffer: SpansBuffer, keepsPieces = false) {
  const segments: Segment[] = [];
  await buffer.flushSegments((segment) => void segments.push(segment), { force: true, limit: Infinity, keepsPieces });
  const keyOf = ({ projectId, traceId, segmentId }: Segment) => `${projectId} ${traceId} ${segmentId}`;
  return segments.map((segment) => ({ ...segment, deliveryId: '' })).sort((a, b) => (keyOf(a) < keyOf(b) ? -1 : 1));
}

async function usedMemory() {
  return Number(/used_memory:(\d+)/.exec(await rig.nodes[0]!.info('memory'))![1]);
}

describe.each(['segment', 'trace'] as const)('by %s, an OTLP request', (groupBy) => {
  it.each(['dictionary', 'none'] as const)(
    'gives the segments that its Span objects do, with compression %s',
    async (compression) => {
      const [inColumns, asObjects] = ['columns', 'objects'].map((keyPrefix) =>
        rig.buffer({ groupBy, compression, keyPrefix }),
      );
      const { postOtlp } = await receiver(inColumns!);
      const property = fc.asyncProperty(otlpRequests, fc.boolean(), async ({ bytes }, keepsPieces) => {
        // Sent twice at once, so that rows of several batches meet in one call.
        await Promise.all([postOtlp(bytes, PROTOBUF), postOtlp(bytes, PROTOBUF)]);
        await asObjects!.processSpans(readOtlpProtobuf(bytes, { payload: 'otlp' }).spans);
        const [found, expected] = [await delivered(inColumns!, keepsPieces), await delivered(asObjects!)];
        expect(writeOtlpProtobuf(found)).toEqual(writeOtlpProtobuf(expected));
        if (!keepsPieces) expect(found).toStrictEqual(expected);
      });
      await fc.assert(property, { seed: 20, numRuns: 25 });
      expect((await balancedCounts(inColumns!)).delivered).toBeGreaterThan(25);
    },
  );
});

describe('a batch', () => {
  it('tells each of the calls that share it of its own duplicates and rejections', async () => {
    const buffer = rig.buffer();
    await buffer.processSpans([span('old', 'root')]);
    const calls = [
      [span('a', 'root')],
      [span('a', 'root'), span('b', 'a')],
      [span(''), span('old', 'root'), span('root')],
    ];
    const results = await Promise.all(calls.map((spans) => buffer.processSpans(spans)));
    const counts = results.map(({ accepted, duplicates, rejected }) => [accepted, duplicates, rejected.length]);
    expect(counts).toEqual([
      [1, 0, 0],
      [1, 1, 0],
      [1, 1, 1],
    ]);
    expect((await drain(buffer)).map(({ spans }) => spans.length)).toEqual([4]);
  });

  it('keeps traces apart whose ids have the same hash', async () => {
    const { postOtlp, buffer } = await receiver(rig.buffer({ groupBy: 'trace' }));
    const ids = ['01', '02', '03', '02'].map((start) => Buffer.from(start.padEnd(32, 'a'), 'hex'));
    await postOtlp(
      requestOf(
        '',
        ids.map((id) => spanIn(id)),
      ),
      PROTOBUF,
    );
    expect((await delivered(buffer)).map(({ spans }) => spans.length)).toEqual([1, 2, 1]);
  });

  it("writes a span's length in its shortest form, however the sender wrote it", () => {
    const fields = spanIn();
    const padded = field(1, field(2, Buffer.of(0x12, fields.length | 0x80, 0), fields));
    const payloadOf = (request: Buffer) => readOtlpProtobuf(request, { payload: 'otlp' }).spans[0]!.payload;
    expect(payloadOf(padded)).toEqual(payloadOf(field(1, field(2, field(2, fields)))));
  });

  it('loses only the span that is too large, or whose segment id is too long', async () => {
    const { postOtlp, buffer } = await receiver(rig.buffer({ maxSpanBytes: 1000 }));
    const attributes = [{ key: 'sentry.segment.id', value: { stringValue: 'é'.repeat(100) } }];
    const [large, long] = [otlpSpan('x'.repeat(1000)), otlpSpan('long', { attributes })];
    const { partialSuccess } = (await (await postOtlp(otlpOf({ shop: ['fine', large, long] }))).json()) as {
      partialSuccess: { errorMessage: string };
    };
    expect(partialSuccess.errorMessage).toMatch(new RegExp(`${large.spanId}.*maxSpanBytes.*${long.spanId}.*segmentId`));
    expect(await balancedCounts(buffer)).toMatchObject({ accepted: 1, rejected: 2 });
  });

  it('leaves out only the projects that are over their rate limit', async () => {
    const { postOtlp, buffer, drops } = await receiver(rig.buffer(), { rateLimit: { spans: 2, windowMs: 3_600_000 } });
    await postOtlp(otlpOf({ busy: ['a', 'b'] }));
    expect((await postOtlp(otlpOf({ busy: ['c', 'd'], calm: ['e'] }))).status).toBe(429);
    expect(drops).toEqual([{ projectId: 'busy', reason: 'rateLimited', count: 2 }]);
    expect((await drain(buffer)).map(({ projectId }) => projectId).sort()).toEqual(['busy', 'busy', 'calm']);
  });
});

describe('a large resource', () => {
  const resource = randomBytes(16_500).toString('hex');
  const spansOf = (count: number) => Array.from({ length: count }, () => spanIn());

  it('is forwarded with all of 8,192 small spans, and Redis holds it once for each shard', async () => {
    const backEnd = await startBackEnd();
    const gateway = await startGateway({
      port: 0,
      buffer: { redis: rig.client, rootTimeoutMs: 600_000, timeoutMs: 600_000 },
      forward: { url: backEnd.url },
      onLog() {},
    });
    onTestFinished(async () => void (await gateway.stop({ delayMs: 0 })));
    const before = await usedMemory();
    expect((await senderTo(gateway.url).postOtlp(requestOf(resource, spansOf(8192)), PROTOBUF)).status).toBe(200);
    expect(((await usedMemory()) - before) / 8192).toBeLessThan(3000);

    await gateway.stop({ drain: true, delayMs: 0 });
    await expect.poll(() => backEnd.accepted.length, PATIENCE).toBe(8192);
    for (const { body } of backEnd.requests)
      expect(takeField(body, 1).values.map((one) => one.includes(resource))).toEqual([true]);
  });

  it('is accepted with as many spans by a receiver whose hook sees each', async () => {
    let seen = 0;
    const { postOtlp } = await receiver(rig.buffer(), { beforeBuffer: () => (seen++, null) });
    expect((await postOtlp(requestOf(resource, spansOf(8192)), PROTOBUF)).status).toBe(200);
    expect(seen).toBe(8192);
  });

  it('is refused where its copies would come to more than 1 GiB', async () => {
    const { postOtlp } = await receiver(rig.buffer());
    const response = await postOtlp(requestOf(resource.repeat(20), spansOf(2000)), PROTOBUF);
    expect([response.status, await response.text()]).toEqual([400, expect.stringContaining('more than 1024 MiB')]);
  });

  it('holds up its segments while Redis lacks it, and comes back with the next request', async () => {
    const { postOtlp, buffer } = await receiver(rig.buffer({ shards: 1 }));
    const requests = [requestOf(resource, spansOf(40)), requestOf(resource, spansOf(40))];
    await postOtlp(requests[0]!, PROTOBUF);
    for (const { node, key } of await rig.keys('*}:dictionary:*')) await node.del(key);
    const errors: Error[] = [];
    await buffer.flushSegments(() => {}, { force: true, onError: (error) => errors.push(error) });
    expect(errors[0]?.message).toMatch(/the shared resource \w+ is missing/);

    await postOtlp(requests[1]!, PROTOBUF);
    const payloads: Buffer[] = [];
    const flush = async () => payloads.push(...(await drain(buffer)).map(({ spans }) => spans[0]!.payload));
    await expect.poll(flush, PATIENCE).toBe(80);
    const sent = requests.flatMap((request) => readOtlpProtobuf(request, { payload: 'otlp' }).spans);
    expect(
      Buffer.concat(payloads.sort(Buffer.compare)).equals(
        Buffer.concat(sent.map(({ payload }) => payload as Buffer).sort(Buffer.compare)),
      ),
    ).toBe(true);
  });

  it('does not outlast its spans with compression zstd', async () => {
    const { postOtlp, buffer } = await receiver(rig.buffer({ compression: 'zstd' }));
    await postOtlp(requestOf(resource, spansOf(40)), PROTOBUF);
    expect(await drain(buffer)).toHaveLength(40);
    expect(await rig.keys('*dictionary*')).toEqual([]);
  });
});
