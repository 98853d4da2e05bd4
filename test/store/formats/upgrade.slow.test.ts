// Each release and today's code on one Redis.
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it, onTestFinished } from 'vitest';
import { Random } from '../../../bench/random.js';
import type { Segment, Span, SpansBuffer, SpansBufferError } from '../../../src/index.js';
import { balancedCounts, DEPLOYMENTS, drain, outline, span, useDeployment } from '../../support/deployments.js';
import { until } from '../../support/redis-admin.js';
import { hasRelease, importRelease, RELEASES } from '../../../scripts/release.js';
import { takeSnapshot } from './snapshot.js';

const STEPS = 120;
const TRACES_PER_STEP = 20;
/** A trace's spans are sent over this many steps. A step is a millisecond of the buffers' clock. */
const SPREAD = 8;
const OPTIONS = { shards: 4, leaseMs: 1000, rootTimeoutMs: 2 * SPREAD, timeoutMs: 2 * SPREAD };

const nameOf = ({ traceId, segmentId }: Pick<Segment, 'traceId' | 'segmentId'>) => `${traceId} ${segmentId}`;

/** Returns the spans of each step, and the payloads of each segment. Some traces come whole, and some have two roots. */
function inventTraffic(random: Random) {
  const steps = Array.from({ length: STEPS + SPREAD }, (): Span[] => []);
  const expected = new Map<string, string[]>();
  for (let trace = 0; trace < STEPS * TRACES_PER_STEP; trace++) {
    const traceId = `t${trace}`;
    const spread = random.chance(0.3) ? 1 : SPREAD;
    for (const segmentId of random.chance(0.2) ? ['a', 'b'] : ['a']) {
      const [ids, payloads]: [string[], string[]] = [[], []];
      for (let i = 0, size = 1 + random.below(15); i < size; i++) {
        const id = i === 0 ? segmentId : `${segmentId}${i}`;
        const payload = `span ${id} of ${traceId}, ${random.hex(200)}`;
        const step = Math.floor(trace / TRACES_PER_STEP) + random.below(spread);
        steps[step]!.push(span(id, i === 0 ? null : random.pick(ids), { traceId, payload, endTimestampPrecise: i }));
        ids.push(id);
        payloads.push(payload);
      }
      expected.set(nameOf({ traceId, segmentId }), payloads);
    }
  }
  return { steps, expected };
}

const PAIRS = Object.entries(RELEASES).flatMap(([format, commit]) =>
  DEPLOYMENTS.map((one) => ({ ...one, format, commit })),
);

describe.runIf(hasRelease(RELEASES[1])).each(PAIRS)('beside the release of format $format, on $name', (deployment) => {
  const rig = useDeployment(deployment);

  async function openReleased() {
    const { SpansBuffer: Released } = await importRelease(deployment.commit);
    const buffer = new Released({ redis: rig.client, ...OPTIONS, onWarning() {} });
    onTestFinished(() => buffer.close());
    return buffer;
  }

  it('delivers every segment whole through a rolling upgrade under load', async () => {
    const { steps, expected } = inventTraffic(new Random(1));
    const deliveries: (Segment & { by: string })[] = [];
    const errors = { old: new Set<string>(), new: new Set<string>() };
    let now = 0;
    const flush = (by: keyof typeof errors, buffer: SpansBuffer) =>
      buffer.startFlusher(
        // The pause leaves segments claimed at every moment of the upgrade.
        (segment) => sleep(20).then(() => deliveries.push({ ...segment, by })),
        { now: () => now, intervalMs: 5, onError: (error) => errors[by].add((error as SpansBufferError).code) },
      );

    const writers = [await openReleased(), await openReleased(), await openReleased()];
    const upgraded = rig.buffer(OPTIONS);
    const refusals: string[] = [];
    const write = (writer: SpansBuffer, spans: Span[]) =>
      writer.processSpans(spans, { now }).catch((error: SpansBufferError) => {
        // As a sender does after a 503.
        refusals.push(error.code);
        return upgraded.processSpans(spans, { now });
      });

    // This flusher is never replaced.
    const straggler = flush('old', await openReleased());
    for (const [step, spans] of steps.entries()) {
      now = step;
      if (step === STEPS / 4) {
        await until('the old flusher has delivered', () => deliveries.length > 0);
        flush('new', rig.buffer(OPTIONS));
      } else if (step === STEPS / 2) {
        await until('the new flusher has delivered', () => deliveries.some(({ by }) => by === 'new'));
        expect([refusals, [...errors.old]]).toEqual([[], []]);
        writers[0] = upgraded;
      }
      await Promise.all(
        writers.map((writer, i) =>
          write(
            writer,
            spans.filter((_, j) => j % writers.length === i),
          ),
        ),
      );
    }
    now += OPTIONS.timeoutMs;
    await until('all is delivered', async () => (await upgraded.stats()).spans.buffered === 0);
    await straggler.stop();

    const first = new Map(deliveries.toReversed().map((segment) => [nameOf(segment), segment]));
    expect(first.size).toBe(expected.size);
    for (const segment of deliveries) {
      expect(segment.spans.map(({ payload }) => payload.toString())).toEqual(expected.get(nameOf(segment)));
      expect(segment.deliveryId).toBe(first.get(nameOf(segment))!.deliveryId);
    }
    expect(await balancedCounts(upgraded)).toMatchObject({ delivered: steps.flat().length, corrupt: 0, expired: 0 });
    expect(new Set(refusals)).toEqual(new Set(['FORMAT_TOO_NEW']));
    expect(errors.old).toContain('FORMAT_TOO_NEW');
    expect([...errors.new]).toEqual([]);
    expect(await rig.traceKeys()).toEqual([]);
  });

  it("has the release refuse today's format in every call, and change nothing", async () => {
    const [running, upgraded] = [await openReleased(), rig.buffer(OPTIONS)];
    await running.processSpans([span('held', null, { traceId: 'held' })]);
    const held = await running.claimSegments({ force: true });
    await running.processSpans([span('b', 'a')]);
    await upgraded.processSpans([span('a'), span('r', null, { traceId: 'gathered' })]);

    const contents = () => Promise.all(rig.nodes.map(async (node) => (await takeSnapshot(node)).keys));
    const before = await contents();
    for (const old of [running, await openReleased()]) {
      const calls = [
        () => old.processSpans([span('c', 'a')]),
        () => old.flushSegments(() => {}, { force: true }),
        () => old.renewSegments(held),
        () => old.releaseSegments(held),
        () => old.ackSegments(held),
        () => old.stats(),
        () => old.listSegments(),
        () => old.inspectTrace(1, 't'),
        () => old.destroy(),
      ];
      for (const call of calls) await expect(call(), String(call)).rejects.toMatchObject({ code: 'FORMAT_TOO_NEW' });
    }
    expect(await contents()).toEqual(before);

    await sleep(OPTIONS.leaseMs);
    expect(outline(await drain(upgraded))).toEqual({ held: ['held'], a: ['a', 'b'], r: ['r'] });
  });
});
