import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import type { Segment, SpansBuffer } from '../../../src/index.js';
import { block, gate, refuse } from '../../support/callbacks.js';
import { balancedCounts, SINGLE, useDeployment } from '../../support/deployments.js';
import { until } from '../../support/redis-admin.js';
import { addInOrder, roots, warmUp } from './support.js';

const rig = useDeployment(SINGLE);

async function claimedIn(buffer: SpansBuffer) {
  return (await buffer.stats()).segments.claimed;
}

/** A gate that opens at the end of the test at the latest, so that the buffer can close. */
function hang() {
  const { opened, open } = gate();
  onTestFinished(open);
  return { opened, open };
}

describe('callbacks that hang', () => {
  it('leave the healthy segments behind them to an idle flusher, before a lease is over', async () => {
    const [busy, idle] = [rig.buffer({ shards: 1 }), rig.buffer({ shards: 1 })];
    await addInOrder(busy, { early: 40, hanging: 20, late: 360 });
    const { opened, open } = hang();
    const attempts: number[] = [];
    let hanging = 0;
    const callback = ({ segmentId, attempt }: Segment) =>
      segmentId.startsWith('hanging') ? ++hanging && opened : attempts.push(attempt);
    try {
      busy.startFlusher(callback);
      await until('every slot hangs', () => hanging === 16);
      idle.startFlusher(callback);
      await until('the healthy are delivered', () => attempts.length === 400, busy.options.leaseMs / 2);
    } finally {
      open();
    }
    expect(attempts).toEqual(Array(400).fill(1));
  });

  it('keep their flusher from claiming more, so that the backlog shows', async () => {
    const buffer = rig.buffer({ leaseMs: 1500 });
    await warmUp(buffer);
    await addInOrder(buffer, { r: 100 });
    const { opened, open } = hang();
    let started = 0;
    const pass = buffer.flushSegments(() => ++started && opened, { concurrency: 4 });
    await until('every slot hangs', () => started === 4);
    const others = rig.buffer();
    const taken: Segment[] = [];
    await until('the rest are free', async () => taken.push(...(await others.claimSegments())) === 96);
    await addInOrder(buffer, { later: 10 });
    await sleep(300);
    expect((await buffer.stats()).segments.due).toBe(10);
    await others.releaseSegments(taken);
    open();
    // The pass asks again only the shards to which it handed something back, so it may miss some of the later ones.
    const { delivered, failed } = await pass;
    const left = (await others.claimSegments()).map(({ segmentId }) => segmentId);
    expect([delivered + left.length, failed]).toEqual([110, 0]);
    expect(left.filter((id) => !id.startsWith('later'))).toEqual([]);
  });
});

describe('a synchronous sink', () => {
  it('gets each segment once, although all together take several leases', async () => {
    const buffers = [rig.buffer({ leaseMs: 1500 }), rig.buffer({ leaseMs: 1500 })];
    await addInOrder(buffers[0]!, { r: 480 });
    const [seen, errors]: [string[], Error[]] = [[], []];
    let [inThisTurn, mostInATurn] = [0, 0];
    const callback = ({ segmentId }: Segment) => {
      if (inThisTurn++ === 0) setImmediate(() => (inThisTurn = 0));
      mostInATurn = Math.max(mostInATurn, inThisTurn);
      seen.push(segmentId);
      block(15);
    };
    const flushers = buffers.map((buffer) => buffer.startFlusher(callback, { onError: (error) => errors.push(error) }));
    await until('all are delivered', async () => (await buffers[0]!.stats()).spans.buffered === 0);
    await Promise.all(flushers.map((flusher) => flusher.stop()));
    expect(seen).toHaveLength(480);
    expect(errors).toEqual([]);
    expect(mostInATurn).toBeLessThanOrEqual(4);
  });

  it('that outlasts the lease does not go on with the segments that waited', async () => {
    const buffer = rig.buffer({ leaseMs: 300, shards: 1 });
    await addInOrder(buffer, { r: 5 });
    const run = vi.spyOn(buffer.store.connection, 'runScript');
    const scriptsBefore: string[][] = [];
    const callback = () => {
      if (scriptsBefore.push(run.mock.calls.map(([script]) => script)) === 1) block(400);
      run.mockClear();
    };
    await buffer.flushSegments(callback, { onError() {} });
    expect(scriptsBefore[1]).toEqual(expect.arrayContaining(['release-segments', 'claim-segments']));
    expect(await balancedCounts(buffer)).toMatchObject({ delivered: 5 });
  });
});

describe('the queue for slots', () => {
  it('is empty while callbacks are slow', async () => {
    const buffer = rig.buffer({ leaseMs: 4000 });
    await addInOrder(buffer, { r: 100 });
    const held: number[] = [];
    const callback = async () => {
      await sleep(300);
      held.push(await claimedIn(buffer));
      await sleep(300);
    };
    await buffer.flushSegments(callback, { concurrency: 2, limit: 6 });
    expect(Math.max(...held)).toBe(2);
  });

  it('is full after the first quick callbacks, and from the start of the next pass', async () => {
    const buffer = rig.buffer({ shards: 1 });
    await addInOrder(buffer, { r: 1000 });
    const run = vi.spyOn(buffer.store, 'runForBytes');
    const claimSizes = async () => {
      run.mockClear();
      expect(await buffer.flushSegments(() => {})).toEqual({ delivered: 500, failed: 0 });
      const claims = run.mock.calls.filter(([script]) => script === 'claim-segments');
      return claims.map(([, , request]) => (request as { limit: number }).limit);
    };
    expect((await claimSizes()).slice(0, 2)).toEqual([16, 100]);
    expect((await claimSizes())[0]).toBe(100);
  });

  it('does not keep a batching sink from filling every slot', async () => {
    const buffer = rig.buffer();
    await addInOrder(buffer, { r: 1300 });
    const { opened, open } = hang();
    let started = 0;
    buffer.startFlusher(() => ++started && opened, { concurrency: 1200 });
    await until('every slot is taken', () => started === 1200).finally(async () => {
      expect.soft(await claimedIn(buffer)).toBe(1200);
      open();
    });
  });

  it('and the running segments together hold at most maxBytes and one more segment', async () => {
    const buffer = rig.buffer();
    await buffer.processSpans(roots(40, 'x'.repeat(1000)), { now: 0 });
    const { opened, open } = hang();
    buffer.startFlusher(() => opened, { concurrency: 1000, maxBytes: 4500, intervalMs: 1 });
    await until('the flusher is full', async () => (await claimedIn(buffer)) >= 5);
    await sleep(100);
    expect.soft(await claimedIn(buffer)).toBe(5);
    open();
    await until('the rest follow', async () => (await buffer.stats()).spans.delivered === 40);
  });

  it('is filled from the other shards while one does not answer', async () => {
    const buffer = rig.buffer({ shards: 4 });
    await addInOrder(buffer, { r: 200 });
    const { store } = buffer;
    const run = store.runForBytes.bind(store);
    const { opened, open } = hang();
    vi.spyOn(store, 'runForBytes').mockImplementation(async (script, on, ...rest) => {
      if (on === store.keys.shards[0] && script === 'claim-segments') await opened;
      return run(script, on, ...rest);
    });
    let delivered = 0;
    buffer.startFlusher(() => delivered++, { limit: 8 });
    await until('most are delivered', () => delivered >= 100, 20_000).finally(open);
    await until('all are', () => delivered === 200);
  });
});

describe('a pass that claims in portions', () => {
  it('gives no segment a second attempt, and still reaches its limit', async () => {
    const buffer = rig.buffer({ shards: 1 });
    await addInOrder(buffer, { bad: 10, good: 50 });
    const attempts: number[] = [];
    const callback = async ({ segmentId, attempt }: Segment) => {
      attempts.push(attempt);
      await sleep(20);
      if (segmentId.startsWith('bad')) refuse();
    };
    const options = { concurrency: 2, limit: 50, retryDelayMs: 0, onError() {} };
    expect(await buffer.flushSegments(callback, options)).toEqual({ delivered: 40, failed: 10 });
    expect(attempts).toEqual(Array(50).fill(1));
    const left = await buffer.claimSegments();
    expect(left.map(({ attempt }) => attempt).sort()).toEqual([...Array(10).fill(1), ...Array(10).fill(2)]);
  });
});
