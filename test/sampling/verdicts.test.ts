// How verdicts are remembered, and what they tell an operator.
import { describe, expect, it } from 'vitest';
import type { SpansBufferOptions } from '../../src/index.js';
import type { Policy, SamplingOptions } from '../../src/sampling.js';
import { SINGLE, useDeployment } from '../support/deployments.js';
import { FAILED, numbers, replicaOn, WAYS, WHOLE } from './replica.js';
import { ERRORS, spansOf, traceIdOf } from './support.js';

const [A, B, C] = [traceIdOf('a'), traceIdOf('b'), traceIdOf('c')];
const rig = useDeployment(SINGLE);

describe.each(WAYS)('with %s', (way) => {
  function start(options?: Partial<SamplingOptions>, bufferOptions?: Partial<SpansBufferOptions>) {
    const replica = replicaOn(rig.buffer({ ...WHOLE, shards: 1, ...bufferOptions }), options, way);
    const pass = async (traceId: string, spec = {}, now?: number) => {
      await replica.buffer.processSpans(spansOf(traceId, [spec]), { now });
      await replica.flush();
    };
    return { ...replica, pass, traceIds: () => replica.forwarded.map(({ traceId }) => traceId) };
  }

  /** Moves the young generation's start back. */
  async function letPass(ms: number) {
    const [{ node, key }] = await rig.keys('*:verdicts');
    const generations = (await node.hgetBuffer(key, ''))!;
    generations.writeDoubleBE(generations.readDoubleBE() - ms);
    await node.hset(key, '', generations);
  }

  it('gives an expiry to a queue that a late span has made again', async () => {
    const { pass, buffer } = start();
    await pass(A);
    await buffer.processSpans(spansOf(A, [{}]));
    const [{ node, key }] = await rig.keys('*:queue');
    expect(await node.pttl(key)).toBeGreaterThan(0);
  });

  it('remembers a verdict through one turn of the generations, and for as long as parts keep coming', async () => {
    const { pass, traceIds } = start({ decisionTtlMs: 600_000 });
    for (const traceId of [A, B, C]) await pass(traceId, FAILED);
    for (const traceId of [B, C]) {
      await letPass(600_000);
      await pass(A);
      await pass(traceId);
    }
    expect(traceIds().slice(3)).toEqual([A, B, A]);
  });

  it('forgets nothing early when replicas ask for different lifetimes', async () => {
    const [brief, long] = [600_000, 6_000_000].map((decisionTtlMs) => start({ decisionTtlMs }));
    await long!.pass(A, FAILED);
    for (const ms of [600_000, 600_000, 4_800_000, 600_000]) {
      await letPass(ms);
      await brief!.pass(B);
    }
    await long!.pass(A);
    expect(long!.traceIds()).toEqual([A, A]);

    for (const ms of [6_000_000, 6_000_000]) {
      await letPass(ms);
      await brief!.pass(B);
    }
    const [{ node, key }] = await rig.keys('*:verdicts');
    expect(await node.pttl(key)).toBeLessThanOrEqual(3 * 600_000);
  });

  it('finds each of 3,000 verdicts again, at no more than 40 bytes apiece', async () => {
    const { buffer, flush, forwarded } = start();
    const traces = numbers(1, 3000);
    await buffer.processSpans(traces.flatMap((n) => spansOf(traceIdOf(n), [n % 3 ? {} : FAILED])));
    await flush();
    const [{ node, key }] = await rig.keys('*:verdicts');
    expect((await node.memory('USAGE', key, 'SAMPLES', 0))! / 3000).toBeLessThanOrEqual(40);

    forwarded.length = 0;
    await buffer.processSpans(traces.flatMap((n) => spansOf(traceIdOf(n), [{ id: 2, ...(n % 3 && FAILED) }])));
    await flush();
    expect(new Set(forwarded.map(({ traceId }) => traceId))).toEqual(
      new Set(traces.filter((n) => n % 3 === 0).map(traceIdOf)),
    );
  });

  it('counts the late spans of dropped traces, those that were wanted, and how late they were', async () => {
    const health: Policy = {
      name: 'health',
      type: 'drop',
      drop: { drop_sub_policy: [{ type: 'boolean_attribute', boolean_attribute: { key: 'health', value: true } }] },
    };
    const { pass, counts } = start({ policies: [health, ERRORS] });
    await Promise.all([pass(A, {}, 0), pass(B, { attributes: { health: true } }, 0), pass(C, FAILED, 0)]);
    await pass(A, { id: 2 }, 15_000);
    await pass(A, { id: 3, ...FAILED }, 45_000);
    await pass(B, { id: 2, ...FAILED }, 700_000);
    await pass(C, { id: 2 }, 15_000);
    expect((await counts())?.late).toEqual({
      spans: 3,
      wanted: 1,
      byLateness: [20_000, 60_000, null].map((upToMs) => ({ upToMs, spans: 1 })),
    });
  });

  it('counts no part that came in time as late', async () => {
    const { buffer, flush, counts } = start({}, { maxSegmentSpans: 2 });
    for (const id of numbers(1, 7)) await buffer.processSpans(spansOf(A, [{ id }]), { now: 1000 * id });
    await flush();
    expect(await counts()).toMatchObject({ dropped: { traces: 1, spans: 7 }, late: { spans: 0 } });
  });

  it('tells a kept, a dropped and an unknown trace apart, and says that an open one waits for its root', async () => {
    const { buffer, pass } = start();
    await pass(A, FAILED);
    await pass(B);
    await buffer.processSpans(spansOf(C, [{ id: 2, parent: 1 }]));
    const [kept, dropped, open] = await Promise.all([A, B, C].map((id) => buffer.inspectTrace('any', id)));
    expect([kept!.verdict, dropped!.verdict]).toEqual([
      { decision: 'kept', policy: 'errors' },
      { decision: 'dropped', policy: null },
    ]);
    expect(open).toEqual({ projectId: 'any', traceId: C, segments: [expect.objectContaining({ waitingFor: 'root' })] });
  });

  it('keeps the counts of sampling for as long as those of spans', async () => {
    const { buffer, pass } = start({ decisionTtlMs: 20 });
    await pass(A);
    await rig.buffer({ ...WHOLE, shards: 1, ttlMs: 10 * buffer.options.ttlMs }).processSpans(spansOf(B, [{}]));
    const [state, sampled] = await Promise.all(
      ['*:state', '*:sampled'].map(async (pattern) => rig.nodes[0]!.pttl((await rig.keys(pattern))[0]!.key)),
    );
    expect(Math.abs(state! - sampled!)).toBeLessThan(10_000);
  });
});

it.each([
  ['judges it again once it is due', 600_000, 1, { kept: { spans: 2 }, late: { spans: 0 } }],
  ['judges it again at once at its age limit', 10_000, 1, { kept: { spans: 2 }, late: { spans: 0 } }],
  ['does so only once, and then counts the span as late', 10_000, 2, { dropped: { spans: 3 }, late: { spans: 1 } }],
])('when an error comes while its trace is judged, %s', async (_, maxSegmentAgeMs, interruptions, expected) => {
  const buffer = rig.buffer({ ...WHOLE, maxSegmentAgeMs });
  async function interrupt() {
    const spec = { id: 1 + interruptions, ...(interruptions === 1 && FAILED) };
    if (interruptions-- > 0) await buffer.processSpans(spansOf(A, [spec]), { now: 10_000 });
    return false;
  }
  const { flush, counts } = replicaOn(buffer, { policies: [interrupt, ERRORS] });
  await buffer.processSpans(spansOf(A, [{}]), { now: 0 });
  await flush(10_000);
  await flush(20_000);
  expect(await counts()).toMatchObject(expected);
});
