import { readFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { SpansBuffer } from '../../../src/index.js';
import { FORMAT } from '../../../src/store/encoding/format.js';
import { balancedCounts, drain, idsOf, SINGLE, span, useDeployment } from '../../support/deployments.js';
import { restoreSnapshot } from './snapshot.js';

describe.each(Array.from({ length: FORMAT }, (_, i) => i + 1))('data recorded in format %i', (format) => {
  const rig = useDeployment(SINGLE);

  async function open() {
    const snapshot = JSON.parse(readFileSync(new URL(`format-${format}.json`, import.meta.url), 'utf8'));
    await restoreSnapshot(rig.nodes[0]!, snapshot);
    return SpansBuffer.open({ redis: rig.client });
  }

  async function deliverAll(buffer: SpansBuffer) {
    const segments = await drain(buffer, { now: 60_000 });
    expect(await balancedCounts(buffer)).toMatchObject({ buffered: 0, corrupt: 0, expired: 0 });
    await buffer.close();
    return Object.fromEntries(segments.map((segment) => [segment.traceId, { ...segment, ids: idsOf(segment) }]));
  }

  it('is delivered whole', async () => {
    const segments = await deliverAll(await open());
    expect(segments).toMatchObject({
      retried: { ids: ['a', 'r'], attempt: 3 },
      whole: { ids: ['é', 'a b', 'r'], hasRootSpan: true },
      waiting: { ids: ['c', 'd', 'b'], segmentId: 'a', hasRootSpan: false },
      capped: { ids: ['c', 'd'], droppedSpans: 2 },
    });
    expect(segments.whole!.spans[1]).toMatchObject({ parentSpanId: 'r', endTimestampPrecise: 1700000000.000001 });
    for (const { traceId, spans } of Object.values(segments)) {
      const payloads = spans.map(({ spanId }) => `the payload of span ${spanId} in trace ${traceId}`);
      expect(spans.map(({ payload }) => payload.toString())).toEqual(payloads);
    }
  });

  it('has the set of a gathered trace renamed only where flushers of an earlier format look for them', async () => {
    const buffer = await open();
    const segments = await buffer.claimSegments({ now: 60_000 });
    await buffer.close();
    const { deliveryId } = segments.find(({ traceId }) => traceId === 'whole')!;
    expect(await rig.nodes[0]!.keys(`*:claimed:${deliveryId}`)).toHaveLength(format < FORMAT ? 1 : 0);
  });

  it.runIf(format >= 2)('has its forks, split segments and whole traces', async () => {
    const buffer = await open();
    const segments = await drain(buffer, { now: 60_000 });
    await buffer.close();
    const partsOf = (id: string) =>
      segments
        .filter(({ traceId }) => traceId === id)
        .map(idsOf)
        .sort();
    expect(['fork', 'split', 'grouped'].map(partsOf)).toEqual([[['a', 'r'], ['c']], [['a', 'b'], ['c']], [['r', 'b']]]);
  });

  it('takes more spans, and knows those it has', async () => {
    const buffer = await open();
    const inTrace = (traceId: string, spanId: string, parent: string | null) =>
      span(spanId, parent, { traceId, endTimestampPrecise: 9 });
    const known = [inTrace('whole', 'é', 'a b'), inTrace('capped', 'a', 'r'), inTrace('remembered', 'a', 'r')];
    const fresh = [inTrace('whole', 'x', 'é'), inTrace('waiting', 'a', null), inTrace('remembered', 'late', 'a')];
    expect(await buffer.processSpans([...known, ...fresh], { now: 0 })).toMatchObject({ accepted: 3, duplicates: 3 });
    expect(await deliverAll(buffer)).toMatchObject({
      whole: { ids: ['é', 'x', 'a b', 'r'] },
      waiting: { ids: ['c', 'd', 'b', 'a'], hasRootSpan: true },
      remembered: { ids: ['late'], segmentId: 'r', isContinuation: true },
    });
  });
});
