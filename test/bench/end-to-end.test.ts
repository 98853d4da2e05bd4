import { describe, expect, it } from 'vitest';
import { type Arrivals, checkSameTraces, findLoss } from '../../bench/end-to-end/arrivals.js';
import type { FleetTrace } from '../../bench/end-to-end/fleet.js';
import { createTraffic } from '../../bench/end-to-end/traffic.js';
import { readOtlpProtobuf } from '../../src/otlp.js';

const { requests, traces } = createTraffic(10_000, 1000, 1);
const reads = requests.map((request) => readOtlpProtobuf(request.body(), { payload: 'otlp' }));

function arrivalsWithout(trace?: FleetTrace, spans = trace?.spans) {
  const arrivals: Arrivals = new Map();
  for (const { traceId, spanId } of reads.flatMap((read) => read.spans)) {
    if (traceId === trace?.id && spans!-- > 0) continue;
    arrivals.set(traceId, (arrivals.get(traceId) ?? new Set<string>()).add(spanId));
  }
  return arrivals;
}

describe("a fleet's traffic", () => {
  it('is sound OTLP, with a few spans of each trace in a request', () => {
    expect(
      reads.flatMap(({ rejected, droppedParts }) => [...rejected, ...(droppedParts ? [droppedParts] : [])]),
    ).toEqual([]);
    const spans = reads.flatMap((read) => read.spans).length;
    const groups = reads.flatMap((read) => [...new Set(read.spans.map(({ traceId }) => traceId))]).length;
    expect(Math.round(spans / 1000)).toBe(10);
    expect(spans / groups).toBeGreaterThan(3);
    expect(spans / groups).toBeLessThan(4.5);
  });
});

describe('the check of what arrived', () => {
  const notable = traces.find(({ isNotable }) => isNotable)!;
  const plain = traces.find(({ isNotable }) => !isNotable)!;
  const sampled = ({ isNotable }: FleetTrace) => isNotable;

  it('passes all spans, or whole traces less under sampling', () => {
    expect(findLoss(traces, arrivalsWithout(), () => true)).toBeUndefined();
    expect(findLoss(traces, arrivalsWithout(plain), sampled)).toBeUndefined();
  });

  it('finds a lost trace, a cut one, and an error that was sampled out', () => {
    expect(findLoss(traces, arrivalsWithout(plain), () => true)).toContain(plain.id);
    expect(findLoss(traces, arrivalsWithout(plain, 1), sampled)).toContain(plain.id);
    expect(findLoss(traces, arrivalsWithout(notable), sampled)).toContain(notable.id);
  });

  it('fails contestants that keep different traces', () => {
    const result = (label: string, ...ids: string[]) => ({ label, kept: new Set(ids) });
    expect(() => checkSameTraces([result('A', '1', '2'), result('B', '2', '1')])).not.toThrow();
    expect(() => checkSameTraces([result('A', '1'), result('B', '1', '2')])).toThrow('B kept trace 2, and A did not.');
  });
});
