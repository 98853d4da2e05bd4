import type { LateSpans, SampledCounts, SamplingStats } from '../../index.js';
import type { Matches } from '../../sampling/recording.js';
import { drawTable } from './table.js';
import { formatCount } from './text.js';

const WITHOUT_POLICY = { kept: '(without being judged)', dropped: '(no policy kept them)' };

/** The traces and spans that were kept and dropped, under the policy that decided. */
export function drawSampling(stats: SamplingStats): string {
  const rows = (['kept', 'dropped'] as const).flatMap((decision) => [
    [`  ${decision}`, ...cellsOf(stats[decision])],
    ...stats.policies
      .filter((counts) => counts.decision === decision)
      .map((counts) => [`    ${counts.policy ?? WITHOUT_POLICY[decision]}`, ...cellsOf(counts)]),
  ]);
  return drawTable([['Sampling', 'traces', 'spans'], ...rows, ...lateRows(stats.late)], ['left', 'right', 'right']);
}

/** Several fingerprints mean that processes disagree. */
export function drawFingerprints({ fingerprints }: SamplingStats): string {
  return fingerprints.length > 0 ? `Policies in use: ${fingerprints.join(', ')}\n` : '';
}

function lateRows({ spans, wanted, byLateness }: LateSpans): string[][] {
  if (spans === 0) return [];
  const row = (label: string, count: number): string[] => [label, '', formatCount(count)];
  return [
    row('  late for a dropped trace', spans),
    row('    a policy would have kept', wanted),
    ...byLateness.map(({ upToMs, spans }) =>
      row(upToMs ? `    after up to ${upToMs / 1000} s` : '    after longer', spans),
    ),
  ];
}

/** What each policy would keep or drop if it were the only one. */
export function drawMatches(matches: readonly Matches[]): string {
  const rows = matches.map((one) => [`  ${one.policy}`, one.drops ? 'drops' : 'keeps', ...cellsOf(one)]);
  return drawTable([['Each policy alone', '', 'traces', 'spans'], ...rows], ['left', 'left', 'right', 'right']);
}

function cellsOf({ traces, spans }: SampledCounts): string[] {
  return [formatCount(traces), formatCount(spans)];
}
