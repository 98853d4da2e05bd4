import { describe, expect, it } from 'vitest';
import type { Segment, SpansBuffer, SpansBufferOptions } from '../../src/index.js';
import { type Policy, sampleTraces, type SamplingOptions } from '../../src/sampling.js';
import { balancedCounts, DEPLOYMENTS, OTHER_CLIENTS, SINGLE, useDeployment } from '../support/deployments.js';
import { PATIENCE } from '../support/http.js';
import { CONTEXT, deliveryOf, ERRORS, spansOf, traceIdOf } from './support.js';

const [A, B] = [traceIdOf('a'), traceIdOf('b')];
const FAILED = [{ status: 'error' } as const];
/** It gains a span a second, which no test waits for often enough to matter to a trace of 1,000. */
const limitOf = (burst_capacity: number): Policy => ({
  name: 'limit',
  type: 'rate_limiting',
  rate_limiting: { spans_per_second: 1, burst_capacity },
});

function replicaOn(buffer: SpansBuffer, options: Partial<SamplingOptions> = {}) {
  const replica = {
    buffer,
    forwarded: [] as Segment[],
    failure: undefined as Error | undefined,
    take: async (segment: Segment) => callback(segment, CONTEXT),
    flush: () => buffer.flushSegments(callback, { force: true, retryDelayMs: 0, onError: () => {} }),
    ids: () => replica.forwarded.flatMap(({ spans }) => spans.map(({ spanId }) => parseInt(spanId, 16))),
  };
  function forward(segment: Segment) {
    if (replica.failure) throw replica.failure;
    replica.forwarded.push(segment);
  }
  const callback = sampleTraces(buffer, forward, { policies: [ERRORS], ...options });
  return replica;
}

const countsOf = async ({ buffer }: { buffer: SpansBuffer }) => (await buffer.stats()).sampling;

describe.each([...DEPLOYMENTS, ...OTHER_CLIENTS.slice(0, 1)])('on $name', (deployment) => {
  const rig = useDeployment(deployment);
  const start = (options?: Partial<SamplingOptions>, bufferOptions?: Partial<SpansBufferOptions>) =>
    replicaOn(rig.buffer({ groupBy: 'trace', ...bufferOptions }), options);

  it('keeps a trace whole, across services and formats, and counts both outcomes', async () => {
    const replica = start();
    expect(await replica.buffer.stats()).not.toHaveProperty('sampling');
    await replica.buffer.processSpans([
      ...spansOf(A, [{ id: 1 }], 'sentry'),
      ...spansOf(A, [{ id: 2, parent: 1, service: 'cart', status: 'error' }]),
      ...spansOf(B, [{ id: 3 }]),
    ]);
    await replica.flush();

    expect(replica.ids()).toEqual([1, 2]);
    expect(await countsOf(replica)).toEqual({
      kept: { traces: 1, spans: 2 },
      dropped: { traces: 1, spans: 1 },
      policies: [
        { decision: 'kept', policy: 'errors', traces: 1, spans: 2 },
        { decision: 'dropped', policy: null, traces: 1, spans: 1 },
      ],
      late: { spans: 0, wanted: 0, byLateness: [] },
      fingerprints: [expect.stringMatching(/^[\da-f]{8}$/)],
    });
    expect(await balancedCounts(replica.buffer)).toMatchObject({ accepted: 3, delivered: 3 });
  });

  it("makes a late span follow its trace's decision on another replica, kept or dropped", async () => {
    const [first, second] = [start(), start()];
    await first.buffer.processSpans([...spansOf(A, FAILED), ...spansOf(B, [{ id: 2 }])]);
    await first.flush();
    await second.buffer.processSpans([
      ...spansOf(A, [{ id: 3, parent: 1 }]),
      ...spansOf(B, [{ id: 4, parent: 2, status: 'error' }]),
    ]);
    await second.flush();

    expect([first.ids(), second.ids()]).toEqual([[1], [3]]);
    expect(await countsOf(first)).toMatchObject({ kept: { traces: 1, spans: 2 }, dropped: { traces: 1, spans: 2 } });
  });

  it('gives the parts of a split trace one fate', async () => {
    const replica = start({}, { onOverflow: 'split', maxSegmentSpans: 2 });
    for (const id of [1, 2, 3, 4, 5]) {
      await replica.buffer.processSpans(spansOf(A, [{ id, parent: 9, ...(id === 1 && FAILED[0]) }]));
      await replica.buffer.flushSegments(replica.take);
    }
    await replica.flush();
    expect(replica.forwarded.length).toBeGreaterThan(2);
    expect(replica.ids().sort()).toEqual([1, 2, 3, 4, 5]);
    expect((await countsOf(replica))?.kept).toEqual({ traces: 1, spans: 5 });
  });

  it('keeps a trace whose error a dead process has claimed when a late span falls due first', async () => {
    const replica = start();
    await replica.buffer.processSpans(spansOf(A, FAILED));
    const [stranded] = await replica.buffer.claimSegments({ force: true });
    await replica.buffer.processSpans(spansOf(A, [{ id: 2, parent: 1 }]));
    await replica.flush();
    await replica.take({ ...stranded, attempt: 2 });
    expect(replica.ids()).toEqual([2, 1]);
    expect((await countsOf(replica))?.policies).toEqual([{ decision: 'kept', policy: 'errors', traces: 1, spans: 2 }]);
  });

  it('judges a split trace once, by all the parts that have come', async () => {
    const seen: number[] = [];
    const count: Policy = ({ spans }) => seen.push(spans.length) < 0;
    const replica = start({ policies: [count, ERRORS] }, { onOverflow: 'split', maxSegmentSpans: 2 });
    for (const id of [1, 2, 3, 4, 5]) {
      await replica.buffer.processSpans(spansOf(A, [{ id, parent: 9, ...(id === 4 && FAILED[0]) }]));
    }
    await replica.flush();
    expect([seen, replica.ids().sort()]).toEqual([[5], [1, 2, 3, 4, 5]]);
  });

  it.each([{ maxSegmentSpans: 10 }, { maxSegmentBytes: 3000 }])(
    'judges a small part with the large batch that ended it, under %o',
    async (cap) => {
      const replica = start({}, { onOverflow: 'split', ...cap });
      const batch = Array.from({ length: 50 }, (_, i) => ({ id: i + 2, parent: 1, ...(i === 49 && FAILED[0]) }));
      await replica.buffer.processSpans(spansOf(A, [{ attributes: { note: 'x'.repeat(500) } }]));
      await replica.buffer.processSpans(spansOf(A, batch));
      const parts = await replica.buffer.claimSegments({ force: true });
      await replica.take(parts.find(({ hasRootSpan }) => hasRootSpan)!);
      expect(replica.ids()).toEqual([1]);
    },
  );

  it('gives two parts that are judged at once, and differently, one fate', async () => {
    const replicas = [start(), start()];
    const ids = Array.from({ length: 200 }, (_, index) => traceIdOf(index));
    await Promise.all(
      ids.flatMap((id, index) => [
        replicas[index % 2]!.take(deliveryOf(id, FAILED)),
        replicas[(index + 1) % 2]!.take(deliveryOf(id)),
      ]),
    );
    const [here, there] = replicas.map(({ forwarded }) => forwarded.map(({ traceId }) => traceId).sort());
    expect(here).toEqual(there);
    const kept = here!.length;
    expect(kept).toBeGreaterThan(0);
    expect(await countsOf(replicas[0]!)).toMatchObject({
      kept: { traces: kept, spans: 2 * kept },
      dropped: { traces: 200 - kept, spans: 2 * (200 - kept) },
    });
  });

  it('has the decision in Redis before the callback runs, and counts no retry', async () => {
    const [failing, other] = [start(), start({ policies: [() => false] })];
    const [part, late] = [deliveryOf(A, FAILED), deliveryOf(A, [{}, {}])];
    failing.failure = new Error('the back end is down');
    for (const segment of [part, late]) {
      await expect(failing.take(segment)).rejects.toBe(failing.failure);
      await other.take({ ...segment, attempt: 2 });
      await other.take({ ...segment, attempt: 3 });
    }
    expect(other.forwarded).toHaveLength(4);
    expect((await countsOf(other))?.policies).toEqual([{ decision: 'kept', policy: 'errors', traces: 1, spans: 3 }]);
  });

  it('forwards a retry that comes after the verdict has expired, and judges a later span afresh', async () => {
    const [failing, other] = [start({ decisionTtlMs: 20 }), start({ policies: [() => false] })];
    await failing.buffer.processSpans(spansOf(B, FAILED));
    await failing.flush();
    await failing.buffer.processSpans(spansOf(A, FAILED));
    failing.failure = new Error('the back end is down');
    await failing.flush();
    await expect.poll(() => rig.keys('*:verdicts*'), PATIENCE).toEqual([]);

    await other.buffer.processSpans(spansOf(B, [{ id: 2 }]));
    await other.flush();
    expect(other.forwarded.map(({ traceId }) => traceId)).toEqual([A]);
    expect(await countsOf(other)).toMatchObject({ kept: { traces: 2, spans: 2 }, dropped: { traces: 1 } });
  });

  it('shares one budget, which late parts and retries do not spend', async () => {
    const replicas = [0, 1, 2].map(() => start({ policies: [limitOf(3000)] }));
    const large = deliveryOf(A, new Array(1000).fill({}));
    await replicas[0]!.take(large);
    await replicas[1]!.take({ ...large, attempt: 2 });
    await replicas[2]!.take({ ...large, deliveryId: 'late' });
    await Promise.all(
      [0, 1, 2, 3, 4, 5].map((n) => replicas[n % 3]!.take({ ...large, traceId: `t${n}`, deliveryId: `d${n}` })),
    );
    expect(await countsOf(replicas[0]!)).toMatchObject({ kept: { traces: 3, spans: 4000 }, dropped: { traces: 4 } });
  });

  it('leaves nothing behind when the prefix is destroyed', async () => {
    const replica = start();
    await replica.take(deliveryOf(A, FAILED));
    await replica.buffer.destroy();
    expect(await rig.keys()).toEqual([]);
  });
});

describe('sampleTraces', () => {
  const rig = useDeployment(SINGLE);
  const start = (options?: Partial<SamplingOptions>) => replicaOn(rig.buffer({ groupBy: 'trace' }), options);

  it('refills a budget with time, up to its capacity', async () => {
    const policies: Policy[] = [{ name: 'limit', type: 'rate_limiting', rate_limiting: { spans_per_second: 10 } }];
    const replica = start({ policies });
    const offer = (spans: number, traceId: string) =>
      replica.take({ ...deliveryOf(A, new Array(spans).fill({})), traceId });
    await Promise.all([offer(21, 'too large'), offer(20, 'all of it'), offer(2, 'too soon')]);
    let attempts = 0;
    await expect.poll(() => offer(2, `later ${attempts++}`).then(() => replica.forwarded.length), PATIENCE).toBe(2);
    expect(replica.forwarded.map(({ traceId }) => traceId)).toEqual(['all of it', `later ${attempts - 1}`]);
  });

  it('asks a function once a trace, and leaves the trace undecided if it throws', async () => {
    const asked: string[] = [];
    const replica = start({
      policies: [
        async function vip({ spans }) {
          if (asked.push(spans[0]!.name) === 1) throw new Error('not now');
          return spans.some((span) => span.attribute('tier') === 'gold');
        },
      ],
    });
    const part = deliveryOf(A, [{ attributes: { tier: 'gold' } }]);
    await expect(replica.take(part)).rejects.toThrow('not now');
    expect(await countsOf(replica)).toBeUndefined();
    await replica.take({ ...part, attempt: 2 });
    await replica.take(deliveryOf(A, [{ id: 2 }]));
    expect([asked, replica.ids()]).toEqual([
      ['span 1', 'span 1'],
      [1, 2],
    ]);
    expect((await countsOf(replica))?.policies).toMatchObject([{ policy: 'vip', traces: 1 }]);
  });

  it('samples segments that were acknowledged before they reach it', async () => {
    const replica = start();
    for (const id of [1, 2]) {
      await replica.buffer.processSpans([...spansOf(A, [{ id, status: 'error' }]), ...spansOf(B, [{ id }])]);
      const claimed = await replica.buffer.claimSegments({ force: true });
      await replica.buffer.ackSegments(claimed);
      await Promise.all(claimed.map(replica.take));
    }
    expect(replica.forwarded.map(({ traceId }) => traceId)).toEqual([A, A]);
    expect(await countsOf(replica)).toMatchObject({ kept: { traces: 1, spans: 2 }, dropped: { traces: 1, spans: 2 } });
  });

  it('treats ids and names as text', async () => {
    const name = '- {a} \n é';
    const replica = start({ policies: [{ ...ERRORS, name }] });
    await replica.take({ ...deliveryOf(A, FAILED), traceId: 'x y' });
    await replica.take({ ...deliveryOf(A), traceId: 'x y', deliveryId: 'd' });
    await replica.take({ ...deliveryOf(A), traceId: ' d' });
    expect((await countsOf(replica))?.policies).toEqual([
      { decision: 'kept', policy: name, traces: 1, spans: 2 },
      { decision: 'dropped', policy: null, traces: 1, spans: 1 },
    ]);
  });

  it('decides the traces of concurrent callbacks in a few calls', async () => {
    const replica = replicaOn(rig.buffer({ groupBy: 'trace', shards: 1 }));
    const one = deliveryOf(A, FAILED);
    await replica.take(one);
    await rig.nodes[0]!.config('RESETSTAT');
    await Promise.all(Array.from({ length: 1200 }, (_, n) => replica.take({ ...one, traceId: `t${n}` })));
    const [, calls] = /cmdstat_evalsha:calls=(\d+),/.exec(await rig.nodes[0]!.info('commandstats'))!;
    expect(Number(calls)).toBeLessThan(25);
    expect(replica.forwarded).toHaveLength(1201);
  });

  it.each<[string, object, Partial<SpansBufferOptions>]>([
    ['groupBy', {}, { groupBy: 'segment' }],
    ['decisionTtlMs', { decisionTtlMs: 0 }, {}],
    ['policys', { policys: [] }, {}],
    ['policies[1].latency', { policies: [ERRORS, { name: 'slow', type: 'latency' }] }, {}],
  ])('refuses a bad %s at once', (option, options, bufferOptions) => {
    expect(() => replicaOn(rig.buffer({ groupBy: 'trace', ...bufferOptions }), options)).toThrow(
      expect.objectContaining({ code: 'INVALID_OPTION', option }),
    );
  });
});
