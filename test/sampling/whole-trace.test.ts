// A verdict rests on every span of its trace, and judging waits for no callback.
import { describe, expect, it } from 'vitest';
import type { SpansBufferOptions } from '../../src/index.js';
import { attachSampler, type Policy, sampleTraces, type SamplingOptions } from '../../src/sampling.js';
import { balancedCounts, DEPLOYMENTS, SINGLE, useDeployment } from '../support/deployments.js';
import { PATIENCE } from '../support/http.js';
import { FAILED, numbers, replicaOn, WAYS, WHOLE } from './replica.js';
import { ERRORS, type SpanSpec, spansOf, traceIdOf } from './support.js';

const [A, B] = [traceIdOf('a'), traceIdOf('b')];
const children = (count: number, spec: SpanSpec = {}) =>
  numbers(2, count + 1).map((id) => ({ id, parent: 1, ...spec }));

describe.each(WAYS)('with %s', (way) => {
  const rig = useDeployment(SINGLE);
  const start = (options?: Partial<SamplingOptions>, bufferOptions?: Partial<SpansBufferOptions>) =>
    replicaOn(rig.buffer({ ...WHOLE, maxSegmentSpans: 10_000, ...bufferOptions }), options, way);

  /** A flusher runs between the batches, a millisecond apart. */
  async function sendInBatches(replica: ReturnType<typeof start>, specs: SpanSpec[], size: number) {
    for (let at = 0; at < specs.length; at += size) {
      await replica.buffer.processSpans(spansOf(A, specs.slice(at, at + size)), { now: at / size });
      await replica.flush(at / size);
    }
    await replica.flush(60_100);
    expect(await balancedCounts(replica.buffer)).toMatchObject({ accepted: specs.length, buffered: 0 });
  }

  it.each([
    ['12,000 children', children(12_000), 3000],
    ['60 children of 200 KB', children(60, { attributes: { body: 'x'.repeat(200_000) } }), 15],
    ['3,000 children under a resource of 4 KB', children(3000, { resource: { host: 'x'.repeat(4000) } }), 1000],
  ])('keeps all of %s and then a failed root', async (_, specs, size) => {
    const replica = start();
    await sendInBatches(replica, [...specs, { id: 1, ...FAILED }], size);
    expect(replica.forwarded.length).toBeGreaterThan(1);
    expect(replica.ids()).toEqual(numbers(1, specs.length + 1));
  });

  it('drops a trace of 20,000 spans under a policy against 15,000', async () => {
    const huge = { type: 'span_count', span_count: { min_spans: 15_000 } } as const;
    const replica = start({ policies: [{ name: 'huge', type: 'drop', drop: { drop_sub_policy: [huge] } }, ERRORS] });
    await sendInBatches(replica, [{ id: 1, ...FAILED }, ...children(19_999)], 5000);
    expect(replica.forwarded).toEqual([]);
    expect((await replica.counts())?.policies).toEqual([
      { decision: 'dropped', policy: 'huge', traces: 1, spans: 20_000 },
    ]);
  });

  it.each<[string, (error: object) => object]>([
    [
      'is too large',
      (error) => ({ ...error, payload: spansOf(A, [{ ...FAILED, name: 'x'.repeat(3e6) }])[0]!.payload }),
    ],
    ['has no end time', (error) => ({ ...error, endTimestampPrecise: NaN })],
    ['has the id of another', (error) => ({ ...error, spanId: spansOf(A, [{}])[0]!.spanId })],
  ])('keeps a trace whose only error %s', async (name, damage) => {
    const replica = start();
    for (const [index, traceId] of [A, B].entries()) {
      const batches = [
        spansOf(traceId, [{ id: 1 }]),
        [damage(spansOf(traceId, [{ id: 2, parent: 1, ...FAILED }])[0]!)],
      ];
      const inOrder = index === 0 || name.includes('id of') ? batches : batches.toReversed();
      for (const batch of inOrder) await replica.buffer.processSpans(batch as never);
    }
    await replica.flush();
    expect(replica.ids()).toEqual([1, 1]);
  });

  it('delivers nothing for a trace of which every span was rejected, and asks no function about it', async () => {
    const replica = start({ policies: [({ spans }) => spans[0]!.name === 'vip'] });
    await replica.buffer.processSpans([{ ...spansOf(A, [FAILED])[0]!, endTimestampPrecise: NaN }]);
    expect(await replica.buffer.flushSegments(replica.callback, { force: true })).toEqual({ delivered: 0, failed: 0 });
    expect(await rig.traceKeys()).toEqual([]);
  });

  it('delivers a late span of a kept trace that waits for longer than decisionTtlMs', async () => {
    const replica = start({ decisionTtlMs: 600_000 });
    await replica.buffer.processSpans(spansOf(A, [FAILED]));
    await replica.flush();
    await replica.buffer.processSpans(spansOf(A, [{ id: 2 }]));
    for (const { node, key } of await rig.keys('*:verdicts*')) await node.del(key);
    await replica.flush();
    expect([replica.ids(), (await replica.counts())?.dropped.spans]).toEqual([[1, 2], 0]);
  });

  it('judges a trace that never goes quiet by its age, counted from its first span', async () => {
    const replica = start({}, { maxSegmentSpans: 2, maxSegmentAgeMs: 100_000 });
    for (const id of numbers(1, 5)) {
      await replica.buffer.processSpans(spansOf(A, [{ id, parent: 9, ...(id === 5 && FAILED) }]), { now: id * 20_000 });
    }
    await replica.flush(119_999);
    expect(replica.ids()).toEqual([]);
    await replica.flush(120_000);
    expect(replica.ids()).toEqual(numbers(1, 5));
  });

  it('has a late span of a kept trace due at once, wherever it arrives', async () => {
    const [first, second] = [start(), start()];
    await first.buffer.processSpans(spansOf(A, [FAILED]), { now: 0 });
    await first.flush(10_000);
    for (const id of [2, 3]) await second.buffer.processSpans(spansOf(A, [{ id, parent: 1 }]), { now: 20_000 + id });
    await second.flush(20_002);
    expect(second.ids()).toEqual([2, 3]);
  });

  it('delivers all parts of a kept trace that wait for longer than decisionTtlMs', async () => {
    const replica = start({ decisionTtlMs: 20 }, { maxSegmentSpans: 256 });
    await replica.buffer.processSpans(spansOf(A, [{ id: 1, ...FAILED }, ...children(1499)]));
    await replica.buffer.flushSegments(replica.callback, { force: true, limit: 1 });
    expect(replica.forwarded).toHaveLength(1);
    await expect.poll(() => rig.keys('*:verdicts*'), PATIENCE).toEqual([]);
    await replica.flush();
    expect(replica.ids()).toEqual(numbers(1, 1500));
  });

  it('judges with the error of a part that was claimed and handed back', async () => {
    const [replica, plain] = [start({}, { maxSegmentBytes: 1000 }), rig.buffer(WHOLE)];
    await replica.buffer.processSpans(spansOf(A, [{ id: 1, ...FAILED }]));
    const claimed = await plain.claimSegments({ force: true });
    await replica.buffer.processSpans(spansOf(A, children(99)));
    await replica.flush();
    await plain.releaseSegments(claimed);
    await replica.flush();
    expect(replica.ids()).toEqual(numbers(1, 100));
  });

  it('asks a function again after it has hung twice, and judges other traces meanwhile', async () => {
    let hangs = 2;
    const slow: Policy = ({ segment }) =>
      segment.traceId === B || (hangs-- > 0 ? new Promise<boolean>(() => {}) : true);
    const replica = start({ policies: [slow] }, { rootTimeoutMs: 0 });
    await replica.buffer.processSpans([...spansOf(A, [{ id: 1 }]), ...spansOf(B, [{ id: 2 }])]);
    replica.start({ callbackTimeoutMs: 300, retryDelayMs: 1 });
    await expect.poll(replica.ids, PATIENCE).toEqual([1, 2]);
    expect(replica.errors).toMatchObject([{ code: 'CALLBACK_TIMEOUT' }, { code: 'CALLBACK_TIMEOUT' }]);
    expect(replica.forwarded.map(({ traceId }) => traceId)).toEqual([B, A]);
  });

  it('gives a function all parts of a trace, up to eight times the byte cap', async () => {
    const seen: number[] = [];
    const replica = start({ policies: [({ spans }) => seen.push(spans.length) > 0] }, { maxSegmentBytes: 3000 });
    for (const [traceId, count] of [
      [A, 8],
      [B, 40],
    ] as const) {
      await replica.buffer.processSpans(spansOf(traceId, children(count, { name: 'x'.repeat(1000) })));
      await replica.flush();
    }
    expect([seen, replica.ids().length]).toEqual([[8, 2], 48]);
  });

  it('warns of a buffer that evicts', () => {
    start({}, { onOverflow: 'evict' });
    expect(rig.warnings).toEqual([expect.stringContaining('onOverflow "evict"')]);
  });

  it('delivers everything in a dry run, and counts what it would have dropped', async () => {
    const replica = start({ dryRun: true });
    await replica.buffer.processSpans([...spansOf(A, [FAILED]), ...spansOf(B, [{ id: 2 }])]);
    await replica.flush();
    await replica.buffer.processSpans(spansOf(B, [{ id: 3, parent: 2 }]));
    await replica.flush();
    expect(replica.ids()).toEqual([1, 2, 3]);
    expect(await replica.counts()).toMatchObject({ kept: { spans: 1 }, dropped: { traces: 1, spans: 2 } });
  });
});

describe.each(DEPLOYMENTS)('attachSampler, on $name', (deployment) => {
  const rig = useDeployment(deployment);
  const start = (bufferOptions?: Partial<SpansBufferOptions>) => replicaOn(rig.buffer({ ...WHOLE, ...bufferOptions }));
  const tenthFailed = (count: number) =>
    numbers(1, count).flatMap((n) => spansOf(traceIdOf(n), [n % 10 ? {} : FAILED]));

  it('drops nine tenths on time while every callback hangs', async () => {
    const { buffer, counts } = start({ rootTimeoutMs: 0 });
    const stop = new AbortController();
    const hang = (_: unknown, { signal }: { signal: AbortSignal }) =>
      new Promise((_, reject) => signal.addEventListener('abort', reject));
    buffer.startFlusher(hang, { concurrency: 8, signal: stop.signal, onError() {} });
    try {
      await buffer.processSpans(tenthFailed(3000));
      await expect.poll(async () => (await counts())?.dropped.traces, PATIENCE).toBe(2700);
      expect(await balancedCounts(buffer)).toMatchObject({ buffered: 300 });
      await expect.poll(async () => (await buffer.stats()).oldestOverdueMs, PATIENCE).toBeGreaterThan(100);
    } finally {
      stop.abort();
    }
  });

  it('spends no ZSCAN on a dropped trace, its parts or its late spans', async () => {
    const replica = start({ maxSegmentSpans: 2 });
    await replica.buffer.processSpans([...tenthFailed(100), ...spansOf(A, children(7))]);
    await Promise.all(rig.nodes.map((node) => node.config('RESETSTAT')));
    await replica.flush();
    await replica.buffer.processSpans(spansOf(A, [{ id: 1, ...FAILED }]));
    await replica.flush();

    const stats = await Promise.all(rig.nodes.map((node) => node.info('commandstats')));
    const scans = stats.map((text) => Number(/cmdstat_zscan:calls=(\d+)/.exec(text)?.[1] ?? 0));
    expect([replica.forwarded.length, scans.reduce((a, b) => a + b)]).toEqual([10, 10]);
    expect(await rig.traceKeys()).toEqual([]);
  });

  it('hands only kept traces to a claim by hand, as a first attempt', async () => {
    const { buffer } = start();
    await buffer.processSpans(tenthFailed(30));
    const claimed = await buffer.claimSegments({ force: true });
    expect(claimed.map(({ attempt }) => attempt)).toEqual([1, 1, 1]);
    expect(await buffer.ackSegments(claimed)).toEqual({ lost: [] });
    expect(await balancedCounts(buffer)).toMatchObject({ delivered: 30 });
  });

  it('judges what a flusher without policies had claimed before it died', async () => {
    const [{ buffer }, plain] = [start(), rig.buffer(WHOLE)];
    await buffer.processSpans(tenthFailed(30));
    await plain.releaseSegments(await plain.claimSegments({ force: true }));
    expect(await buffer.claimSegments()).toHaveLength(3);
    expect(await balancedCounts(buffer)).toMatchObject({ delivered: 27 });
  });

  it('reaches the traces behind those whose function fails, and keeps those after maxAttempts', async () => {
    const good = traceIdOf(300);
    const picky: Policy = ({ segment }) => segment.traceId === good || Promise.reject(new Error('no'));
    const { buffer, callback, forwarded } = replicaOn(rig.buffer({ ...WHOLE, shards: 1 }), { policies: [picky] });
    for (const batch of [tenthFailed(299), spansOf(good, [{ parent: 9 }])]) await buffer.processSpans(batch);
    const how = { force: true, retryDelayMs: 0, onError() {} };
    expect(await buffer.flushSegments(callback, how)).toEqual({ delivered: 1, failed: 299 });
    await buffer.flushSegments(callback, { ...how, maxAttempts: 1, onDeadLetter() {} });
    expect(forwarded).toHaveLength(300);
  });

  it('refuses a second sampler, and one that comes after a flusher', () => {
    const [sampling, flushing] = [start().buffer, rig.buffer(WHOLE)];
    flushing.startFlusher(() => {});
    const refusal = expect.objectContaining({ code: 'INVALID_OPTION', option: 'buffer' });
    for (const buffer of [sampling, flushing])
      expect(() => attachSampler(buffer, { policies: [ERRORS] })).toThrow(refusal);
    expect(() => sampleTraces(sampling, () => {}, { policies: [ERRORS] })).toThrow(refusal);
  });
});
