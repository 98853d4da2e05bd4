import { describe, expect, it } from 'vitest';
import type { Segment, Span, SpansBuffer } from '../../../src/index.js';
import { balancedCounts, SINGLE, useDeployment } from '../../support/deployments.js';

const rig = useDeployment(SINGLE);

const span = (spanId: string, payload: string, parentSpanId?: string): Span => ({
  projectId: 1,
  traceId: 't',
  spanId,
  parentSpanId,
  endTimestampPrecise: 1,
  payload,
});
const [ROOT, CLIENT, SERVER] = [span('r', 'root'), span('a', 'client', 'r'), span('a', 'server', 'r')];

async function delivered(buffer: SpansBuffer) {
  const segments: Segment[] = [];
  await buffer.flushSegments((segment) => segments.push(segment), { force: true });
  return segments.map(({ spans }) => spans.map(({ spanId, payload }) => `${spanId} ${payload}`).sort());
}

describe.each(['segment', 'trace'] as const)('with dedupeBy "payload", by %s', (groupBy) => {
  it.each([
    ['in one batch', [[ROOT, CLIENT, SERVER, SERVER, CLIENT]]],
    ['in batches of their own', [[CLIENT], [SERVER], [ROOT], [SERVER], [CLIENT]]],
    ['after the root', [[ROOT, SERVER], [CLIENT, SERVER], [CLIENT]]],
  ])('delivers two different spans with one id once each, when they come %s', async (_, batches) => {
    const buffer = rig.buffer({ groupBy, dedupeBy: 'payload' });
    for (const batch of batches) await buffer.processSpans(batch);
    expect(await delivered(buffer)).toEqual([['a client', 'a server', 'r root']]);
    expect(await balancedCounts(buffer)).toMatchObject({ accepted: 3, duplicates: 2, delivered: 3 });
  });

  it('keeps a second, different root in the segment of the first', async () => {
    const buffer = rig.buffer({ groupBy, dedupeBy: 'payload' });
    await buffer.processSpans([ROOT]);
    expect(await buffer.processSpans([span('r', 'failed'), CLIENT])).toMatchObject({ accepted: 2, duplicates: 0 });
    expect(await delivered(buffer)).toEqual([['a client', 'r failed', 'r root']]);
  });

  it('keeps two new spans with one id that come beside a duplicate', async () => {
    const buffer = rig.buffer({ groupBy, dedupeBy: 'payload', lateSpanWindowMs: 60_000 });
    await buffer.processSpans([ROOT]);
    expect(await buffer.processSpans([ROOT, CLIENT, SERVER])).toMatchObject({ accepted: 2, duplicates: 1 });
  });

  it('takes a copy of an evicted span for a duplicate', async () => {
    const buffer = rig.buffer({ groupBy, dedupeBy: 'payload', maxSegmentSpans: 1 });
    await buffer.processSpans([ROOT, CLIENT]);
    expect(await buffer.processSpans([ROOT, CLIENT])).toMatchObject({ accepted: 0, duplicates: 2 });
  });

  it('takes a copy of a delivered span for a duplicate within lateSpanWindowMs', async () => {
    const buffer = rig.buffer({ groupBy, dedupeBy: 'payload', lateSpanWindowMs: 60_000 });
    await buffer.processSpans([ROOT]);
    await delivered(buffer);
    expect(await buffer.processSpans([ROOT])).toMatchObject({ accepted: 0, duplicates: 1 });
  });
});
