// The release of format 2 and today's code, sampling on one Redis.
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { pathToFileURL } from 'node:url';
import { describe, expect, it, onTestFinished } from 'vitest';
import { buildRelease, hasRelease, importRelease, RELEASES } from '../../../scripts/release.js';
import type { Segment, Span, SpansBuffer, SpansBufferOptions } from '../../../src/index.js';
import { FAILED, numbers, replicaOn, WAYS, WHOLE } from '../../sampling/replica.js';
import { CONTEXT, ERRORS, spansOf, traceIdOf } from '../../sampling/support.js';
import { balancedCounts, drain, SINGLE, useDeployment } from '../../support/deployments.js';
import { until } from '../../support/redis-admin.js';

const [A, B, C] = [traceIdOf('a'), traceIdOf('b'), traceIdOf('c')];
const OPTIONS = { ...WHOLE, shards: 4, leaseMs: 1000, rootTimeoutMs: 8, timeoutMs: 8 };

describe.runIf(hasRelease(RELEASES[2])).each(WAYS)('an upgrade to %s', (way) => {
  const rig = useDeployment(SINGLE);

  async function openReleased(options: Partial<SpansBufferOptions> = OPTIONS) {
    const { SpansBuffer: Released } = await importRelease(RELEASES[2]);
    const { sampleTraces } = await import(pathToFileURL(join(buildRelease(RELEASES[2]), 'dist/sampling.js')).href);
    const buffer = new Released({ redis: rig.client, ...options, onWarning() {} });
    onTestFinished(() => buffer.close());
    const sample = (onTrace: (segment: Segment) => unknown) => sampleTraces(buffer, onTrace, { policies: [ERRORS] });
    return { buffer, sample };
  }

  it('follows the decisions of format 2, and counts none of their spans twice', async () => {
    const old = await openReleased();
    await old.buffer.processSpans([...spansOf(A, [FAILED]), ...spansOf(B, [{ id: 2 }])]);
    await old.buffer.flushSegments(
      old.sample(() => {}),
      { force: true },
    );
    await old.buffer.processSpans(spansOf(C, [{ id: 3, ...FAILED }]));
    const held = await old.buffer.claimSegments({ force: true });
    await expect(old.sample(() => Promise.reject(new Error('down')))(held[0], CONTEXT)).rejects.toThrow('down');
    await old.buffer.releaseSegments(held);

    const replica = replicaOn(rig.buffer(OPTIONS), { policies: [() => false] }, way);
    await replica.buffer.processSpans([...spansOf(A, [{ id: 4 }]), ...spansOf(B, [{ id: 5, ...FAILED }])]);
    await replica.flush();
    expect(replica.ids()).toEqual([3, 4]);
    expect(await replica.counts()).toMatchObject({ kept: { traces: 2, spans: 3 }, dropped: { traces: 1, spans: 2 } });
  });

  it('lets a part that the release has sealed wait for the failed root', async () => {
    const options = { ...WHOLE, maxSegmentSpans: 2 };
    const old = await openReleased(options);
    await old.buffer.processSpans(
      spansOf(
        A,
        [2, 3, 4, 5].map((id) => ({ id, parent: 1 })),
      ),
      { now: 0 },
    );
    const replica = replicaOn(rig.buffer(options), {}, way);
    await replica.flush(1);
    await replica.buffer.processSpans(spansOf(A, [FAILED]), { now: 2 });
    await replica.flush(10_002);
    expect(replica.ids()).toEqual(numbers(1, 5));
  });

  it('keeps the rest of a trace whose error a release without sampling has just delivered', async () => {
    const old = await openReleased({ shards: 4 });
    await old.buffer.processSpans(spansOf(A, [{ id: 2, parent: 1, ...FAILED }]));
    await drain(old.buffer);
    const replica = replicaOn(rig.buffer({ ...WHOLE, shards: 4 }), {}, way);
    await replica.buffer.processSpans(spansOf(A, [{ id: 1 }]));
    await replica.flush();
    expect(replica.ids()).toEqual([1]);
  });

  it('delivers every error trace whole, and no other, through a rolling upgrade under load', async () => {
    const [STEPS, TRACES_PER_STEP, SPANS] = [100, 10, 6];
    const steps = numbers(0, STEPS + SPANS).map((): Span[] => []);
    const expected = new Set<string>();
    for (const n of numbers(0, STEPS * TRACES_PER_STEP - 1)) {
      const specs = numbers(1, SPANS).map((id) => ({
        id,
        parent: 9,
        ...(n % 3 === 0 && id === 1 + (n % 5) && FAILED),
      }));
      for (const [i, span] of spansOf(traceIdOf(n), specs).entries()) {
        steps[Math.floor(n / TRACES_PER_STEP) + i]!.push(span);
        if (n % 3 === 0) expected.add(`${span.traceId} ${span.spanId}`);
      }
    }

    let now = 0;
    const before: Segment[] = [];
    const old = await openReleased();
    // The pause leaves kept traces claimed at the moment of the upgrade.
    const forward = old.sample((segment) => sleep(20).then(() => before.push(segment)));
    const straggler = old.buffer.startFlusher(forward, { now: () => now, intervalMs: 5, onError() {} });
    const replica = replicaOn(rig.buffer(OPTIONS), {}, way);
    const write = (writer: SpansBuffer, spans: Span[]) =>
      writer.processSpans(spans, { now }).catch(() => replica.buffer.processSpans(spans, { now }));

    for (const [step, spans] of steps.entries()) {
      now = step;
      if (step === STEPS / 2) {
        await until('the release has delivered', () => before.length > 0);
        replica.start({ now: () => now });
      }
      const writers = [old.buffer, step < STEPS / 2 ? old.buffer : replica.buffer];
      await Promise.all(
        writers.map((writer, i) =>
          write(
            writer,
            spans.filter((_, j) => j % 2 === i),
          ),
        ),
      );
    }
    now += 100;
    await until('all is delivered', async () => (await replica.buffer.stats()).spans.buffered === 0);
    await straggler.stop();

    const arrived = [...before, ...replica.forwarded].flatMap(({ traceId, spans }) =>
      spans.map((s) => `${traceId} ${s.spanId}`),
    );
    expect(new Set(arrived)).toEqual(expected);
    const { kept, dropped } = (await replica.counts())!;
    expect(kept.spans + dropped.spans).toBe((await balancedCounts(replica.buffer)).accepted);
    expect([kept.traces + dropped.traces, replica.errors]).toEqual([STEPS * TRACES_PER_STEP, []]);
  });
});
