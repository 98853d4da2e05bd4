import { describe, expect, it } from 'vitest';
import { OutputCheck } from '../../bench/check.js';
import { ratiosOf, type ContestantName, type Result } from '../../bench/compare.js';
import type { Delivered } from '../../bench/contestants/contestant.js';
import { summarise, summariseEach } from '../../bench/summary.js';
import { createWorkload } from '../../bench/workloads.js';

describe('the output check', () => {
  const workload = createWorkload('giant', 50);
  const spans = workload.segments[0]!;
  const payloads = spans.map((span) => span.payload);
  const right: Delivered = { segmentId: spans[0]!.rootId, hasRootSpan: true, payloads: payloads.slice(-5) };
  const judge = (deliveries: Delivered[]) => () => {
    const check = new OutputCheck(workload, 5);
    for (const delivery of deliveries) check.take(delivery);
    check.finish();
  };

  it('accepts the latest spans under the cap, in any order', () => {
    expect(judge([{ ...right, payloads: right.payloads.toReversed() }])).not.toThrow();
  });

  it.each<[string, Delivered[], RegExp]>([
    ['a missing segment', [], /never came/],
    ['a repeated segment', [right, right], /came twice/],
    ['a fragment', [{ ...right, segmentId: spans[0]!.spanId }], /not in the workload/],
    ['a missing root flag', [{ ...right, hasRootSpan: false }], /without its root/],
    ['a missing span', [{ ...right, payloads: payloads.slice(-4) }], /has 4 spans, not 5/],
    ['the wrong survivors', [{ ...right, payloads: payloads.slice(0, 5) }], /lacks the payload/],
    ['a cut payload', [{ ...right, payloads: right.payloads.map((p) => p.subarray(0, -1)) }], /lacks the payload/],
  ])('refuses %s', (_, deliveries, message) => {
    expect(judge(deliveries)).toThrow(message);
  });

  it('refuses a root that never arrived', () => {
    const services = createWorkload('services', 2000);
    const orphans = services.segments.find((segment) => !segment.at(-1)!.isSegmentSpan)!;
    const delivery = {
      segmentId: orphans[0]!.rootId,
      hasRootSpan: true,
      payloads: orphans.map((span) => span.payload),
    };
    expect(() => new OutputCheck(services, 1000).take(delivery)).toThrow(/never arrived/);
  });
});

describe('the ratios', () => {
  const result = (contestant: ContestantName, speed: number, cpu: number, bytes: number): Result => ({
    contestant,
    ...summariseEach([
      {
        spansPerSecond: speed,
        redisCpuMicrosPerSpan: cpu,
        redisBytesPerSpan: bytes,
        ingestMicrosPerSpan: 1,
        flushMicrosPerSpan: 1,
      },
    ]),
  });
  const results = [
    result('buffer', 40, 10, 600),
    result('per-span', 16, 50, 1500),
    result('salted-sets', 10, 40, 1000),
  ];

  it('take the better Sentry design for each figure', () => {
    expect(ratiosOf('scattered', results)).toEqual([
      { figure: 'spansPerSecond', against: 'per-span', ratio: 2.5, target: 2, met: true },
      { figure: 'redisCpuMicrosPerSpan', against: 'salted-sets', ratio: 0.25, target: 0.45, met: true },
      { figure: 'redisBytesPerSpan', against: 'salted-sets', ratio: 0.6, target: null, met: null },
    ]);
  });

  it('miss the target when the last release took less memory', () => {
    expect(ratiosOf('scattered', [results[0]!, result('released', 20, 20, 500)]).at(-1)).toEqual({
      figure: 'redisBytesPerSpan',
      against: 'released',
      ratio: 1.2,
      target: 1,
      met: false,
    });
  });

  it('claim no target when a Sentry design did not run', () => {
    expect(ratiosOf('scattered', results.slice(0, 2)).map(({ met }) => met)).toEqual([null, null, null]);
  });

  it('rest on the median of an odd or even number of runs', () => {
    expect(summarise([10, 2, 9])).toEqual({ median: 9, min: 2, max: 10 });
    expect(summarise([10, 2, 9, 3])).toEqual({ median: 6, min: 2, max: 10 });
  });
});
