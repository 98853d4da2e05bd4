// Sampling beside processes that do not sample, or do so by other policies.
import { describe, expect, it } from 'vitest';
import type { Policy } from '../../src/sampling.js';
import { balancedCounts, drain, SINGLE, useDeployment } from '../support/deployments.js';
import { FAILED, numbers, replicaOn, WAYS, WHOLE } from './replica.js';
import { ERRORS, spansOf, traceIdOf } from './support.js';

const [A, B] = [traceIdOf('a'), traceIdOf('b')];
const GOLD: Policy = { name: 'gold', type: 'string_attribute', string_attribute: { key: 'tier', values: ['gold'] } };
const rig = useDeployment(SINGLE);

describe.each(WAYS)('with %s', (way) => {
  const start = (policies: Policy[] = [ERRORS]) =>
    replicaOn(rig.buffer({ ...WHOLE, maxSegmentSpans: 3 }), { policies }, way);

  it('keeps all that was stored by segment before sampling was turned on, and says why', async () => {
    const services = ['web', 'cart', 'db', 'mail'];
    const traces = numbers(1, 20).map((n) =>
      spansOf(
        traceIdOf(n),
        services.map((service, i) => ({ id: 10 * n + i, parent: i ? 10 * n + i + 5 : undefined, service })),
      ),
    );
    // Two segments of one project share a record until one is due.
    await rig.buffer().processSpans([...traces.flat(), ...spansOf(A, [{ id: 1 }, { id: 2 }])]);
    const replica = start();
    await replica.flush();
    expect(replica.ids()).toHaveLength(82);
    expect((await replica.counts())?.policies).toMatchObject([{ decision: 'kept', policy: null, spans: 82 }]);
    expect(rig.warnings).toEqual([expect.stringContaining('groupBy "segment"')]);
  });

  it('keeps a trace whose error went to a replica that groups by segment, and samples again once that is gone', async () => {
    const [replica, plain] = [start(), rig.buffer()];
    await plain.processSpans(spansOf(A, [{ id: 2, parent: 1, ...FAILED }]));
    await drain(plain);
    await replica.buffer.processSpans(spansOf(A, [{ id: 1 }]));
    await replica.flush();
    expect(replica.ids()).toEqual([1]);

    const [{ node, key }] = await rig.keys('*:{layout}');
    await node.hincrby(key, 'bySegmentUntil', -110_000);
    await replica.buffer.processSpans(spansOf(B, [{ id: 3 }]));
    await replica.flush();
    expect(await replica.counts()).toMatchObject({ kept: { traces: 1 }, dropped: { traces: 1 } });
  });

  it('lets the rest of a trace follow the part that a flusher without policies delivered', async () => {
    const replica = start();
    await replica.buffer.processSpans(spansOf(A, [FAILED]));
    expect(await drain(rig.buffer(WHOLE))).toHaveLength(1);
    await replica.buffer.processSpans(spansOf(A, [{ id: 2, parent: 1 }]));
    await replica.flush();
    expect(replica.ids()).toEqual([2]);
    expect((await replica.counts())?.kept).toEqual({
      traces: 1,
      spans: (await balancedCounts(replica.buffer)).delivered,
    });
  });

  it('keeps the rest of a trace whose error part left before any process sampled', async () => {
    const plain = rig.buffer({ ...WHOLE, maxSegmentSpans: 3 });
    await plain.processSpans(spansOf(A, [FAILED, {}, {}, {}]), { now: 0 });
    expect(await drain(plain, { now: 0 })).toHaveLength(1);
    const replica = start();
    await replica.flush();
    expect(replica.ids()).toEqual([4]);
  });

  it('has a flusher without policies leave a full part until its trace is due', async () => {
    const { buffer } = start();
    await buffer.processSpans(spansOf(A, [{}, {}, {}, {}]), { now: 0 });
    const plain = rig.buffer(WHOLE);
    expect([(await drain(plain, { now: 9999 })).length, (await drain(plain, { now: 10_000 })).length]).toEqual([0, 2]);
  });

  it.each([
    ['no policies', () => rig.buffer({ ...WHOLE, maxSegmentSpans: 3 })],
    ['other policies', () => start([GOLD]).buffer],
  ])('finds an error that a writer with %s stored, in any part', async (_, other) => {
    const [replica, writer] = [start(), other()];
    for (const [n, size] of [2, 2, 8, 8, 8].entries()) {
      for (const id of numbers(1, size)) {
        const isError = n < 4 && id === (n % 2 ? 1 : size);
        await (isError || id === 5 ? writer : replica.buffer).processSpans(
          spansOf(traceIdOf(n), [{ id, ...(isError && FAILED) }]),
        );
      }
    }
    await replica.flush();
    expect(await replica.counts()).toMatchObject({ kept: { traces: 4, spans: 20 }, dropped: { traces: 1, spans: 8 } });
  });

  it('warns in each process when policies differ, and shows both fingerprints', async () => {
    const replicas = [start(), start([GOLD])];
    for (const [n, replica] of [...replicas, ...replicas].entries()) {
      await replica.buffer.processSpans(spansOf(traceIdOf(n), [{}]));
      await replica.flush();
    }
    expect(rig.warnings).toEqual(Array(2).fill(expect.stringContaining('different policies')));
    expect((await replicas[0]!.counts())?.fingerprints).toHaveLength(2);
  });
});

it('judges open traces by the new policies after an update, and keeps the old ones if the new are bad', async () => {
  const replica = replicaOn(rig.buffer(WHOLE));
  await replica.buffer.processSpans([
    ...spansOf(A, [FAILED]),
    ...spansOf(B, [{ id: 2, attributes: { tier: 'gold' } }]),
  ]);
  replica.sampler!.update({ policies: [GOLD] });
  expect(() => replica.sampler!.update({ policies: [{ name: 'bad' } as Policy] })).toThrow('type');
  await replica.flush();
  expect([replica.ids(), rig.warnings]).toEqual([[2], []]);
});
