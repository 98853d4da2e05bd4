import { hasRelease } from '../scripts/release.js';
import { released, spansBuffer } from './contestants/buffer.js';
import { perSpan } from './contestants/per-span.js';
import { plain } from './contestants/plain.js';
import { saltedSets } from './contestants/salted-sets.js';
import type { Measurement } from './measure.js';
import { runRounds, type Bench } from './rounds.js';
import type { Summaries } from './summary.js';
import { createWorkload, describePayloads, type WorkloadName } from './workloads.js';

const CONTESTANTS = { buffer: spansBuffer(), released, 'per-span': perSpan, 'salted-sets': saltedSets, plain };

export type ContestantName = keyof typeof CONTESTANTS;
export const CONTESTANT_NAMES = (Object.keys(CONTESTANTS) as ContestantName[]).filter(
  (name) => name !== 'released' || hasRelease(),
);

export const FIGURES = ['spansPerSecond', 'redisCpuMicrosPerSpan', 'redisBytesPerSpan'] as const;
export type Figure = (typeof FIGURES)[number];

/** The buffer's figure over the rival's: a least value for throughput, and a most for the others. */
type Targets = Partial<Record<WorkloadName, Partial<Record<Figure, number>>>>;

const AGAINST_SENTRY: Targets = {
  whole: { spansPerSecond: 1.5, redisCpuMicrosPerSpan: 0.6 },
  scattered: { spansPerSecond: 2, redisCpuMicrosPerSpan: 0.45 },
  services: { spansPerSecond: 1.5 },
  job: { spansPerSecond: 1.5 },
};
const NO_WORSE = { spansPerSecond: 1, redisCpuMicrosPerSpan: 1, redisBytesPerSpan: 1 };
const AGAINST_RELEASED: Targets = {
  whole: NO_WORSE,
  scattered: { ...NO_WORSE, spansPerSecond: 1.25, redisCpuMicrosPerSpan: 0.8 },
  services: NO_WORSE,
  job: NO_WORSE,
  giant: NO_WORSE,
};
const AGAINST_PLAIN: Targets = { whole: { spansPerSecond: 0.8, redisBytesPerSpan: 1 / 3 } };

export type Result = { contestant: ContestantName } & Summaries<Measurement>;
export type Comparison = Awaited<ReturnType<typeof compare>>[number];

/** Runs the contestants side by side on each workload. */
export async function compare(bench: Bench, contestants: ContestantName[]) {
  const comparisons = [];
  for (const name of bench.workloads) {
    bench.progress(`${name}: generating`);
    const workload = createWorkload(name, bench.size, bench.seed);
    const entries = contestants.map((label) => ({ label, create: CONTESTANTS[label], workload }));
    const results = (await runRounds(bench, entries)).map((run, i) => ({ contestant: contestants[i]!, ...run }));
    comparisons.push({
      workload: name,
      spans: workload.spanCount,
      segments: workload.segments.length,
      payloads: describePayloads(workload),
      results,
      ratios: ratiosOf(name, results),
    });
  }
  return comparisons;
}

/** The buffer against the better Sentry design on each figure, against its last release, and against `plain`. */
export function ratiosOf(workload: WorkloadName, results: Result[]) {
  const named = (...names: ContestantName[]) => results.filter((result) => names.includes(result.contestant));
  const [buffer] = named('buffer');
  const against = (rivals: Result[], targets: Targets) =>
    (buffer && rivals.length > 0 ? FIGURES : []).map((figure) => {
      const sign = figure === 'spansPerSecond' ? 1 : -1;
      const [best] = rivals.toSorted((a, b) => sign * (b[figure].median - a[figure].median));
      const ratio = buffer![figure].median / best![figure].median;
      const target = targets[workload]?.[figure] ?? null;
      return {
        figure,
        against: best!.contestant,
        ratio,
        target,
        met: target === null ? null : sign * ratio >= sign * target,
      };
    });

  const sentry = named('per-span', 'salted-sets');
  return [
    // With one design left out, the better one is not known, so no target applies.
    ...against(sentry, sentry.length === 2 ? AGAINST_SENTRY : {}),
    ...against(named('released'), AGAINST_RELEASED),
    ...against(named('plain'), AGAINST_PLAIN),
  ];
}
