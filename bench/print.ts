import { AOF_TRACE_SPANS } from './aof.js';
import type { Comparison, Figure } from './compare.js';
import { formatHighestRate, formatLargeResource, formatRace } from './end-to-end/print.js';
import { LATENCY_TARGET_MS, SCALE, SCALE_TARGET } from './experiments.js';
import type { Measurement } from './measure.js';
import type { Report } from './run.js';
import { count, spread, type Summaries, times } from './summary.js';
import { table } from './table.js';

const FIGURE_NAMES: Record<Figure, string> = {
  spansPerSecond: 'throughput',
  redisCpuMicrosPerSpan: 'Redis CPU',
  redisBytesPerSpan: 'Redis memory',
};
const MEASUREMENT_COLUMNS = ['k spans/s', 'ingest µs', 'flush µs', 'Redis CPU µs', 'Redis bytes'];

/** The report as text. Its tables are Markdown. */
export function formatReport(report: Report): string {
  const { size, rate, runs, seed } = report.settings;
  const parts = [
    `${formatMachine(report)}; load ${report.machine.loadAtStart.toFixed(1)} at the start.\n` +
      `Size ${count(size)}, seed ${seed}. Figures are per span: the median of ${runs} (least–most).`,
    report.sampling && formatRace(`Sampling ${count(rate)} spans a second`, report.sampling),
    report.forwarding && formatRace(`Forwarding ${count(rate)} spans a second`, report.forwarding),
    report.replication && formatRace('With a replica', report.replication),
    report.openTraces && formatRace('Ten times the open traces', report.openTraces),
    report.highestRate && formatHighestRate(report.highestRate),
    report.largeResource && formatLargeResource(report.largeResource),
    ...(report.comparisons ?? []).map(formatComparison),
    report.smallCalls && formatSmallCalls(report.smallCalls),
    report.scaling && formatScaling(report.scaling),
    report.scriptLatency && formatLatency(report.scriptLatency),
    report.giantMemory && formatGiantMemory(report.giantMemory),
    report.readers && formatReaders(report.readers),
    report.aof && formatAof(report.aof),
  ];
  return parts.filter(Boolean).join('\n\n');
}

export function formatMachine({ machine }: Report) {
  const { cpu, cores, memoryGiB, platform, node, server } = machine;
  return `${cpu}, ${cores} cores, ${memoryGiB} GiB, ${platform}, Node ${node}, ${server}`;
}

function formatComparison({ workload, spans, segments, payloads, results, ratios }: Comparison) {
  const heading =
    `${workload}: ${count(spans)} spans in ${count(segments)} ${segments === 1 ? 'segment' : 'segments'}. ` +
    `A payload has ${count(payloads.meanBytes)} bytes; zstd leaves ${percent(payloads.compressedAlone)} of one, ` +
    `${percent(payloads.compressedBySegment)} of a segment.`;
  const figures = table(
    ['', ...MEASUREMENT_COLUMNS],
    results.map((result) => [result.contestant, ...measurementCells(result)]),
  );
  const ratioRows = ratios.map(({ figure, against, ratio, target, met }) => [
    `${FIGURE_NAMES[figure]} against ${against}`,
    times(ratio),
    target === null ? '' : `${figure === 'spansPerSecond' ? 'at least' : 'at most'} ${times(target)}`,
    verdict(met),
  ]);
  const ratioTable = ratios.length > 0 ? [table(['buffer', 'ratio', 'target', ''], ratioRows)] : [];
  return [heading, figures, ...ratioTable].join('\n\n');
}

function formatSmallCalls(rows: NonNullable<Report['smallCalls']>) {
  const cells = rows.map((row) => [
    count(row.spansPerCall),
    ...measurementCells(row),
    times(rows[0]!.spansPerSecond.median / row.spansPerSecond.median),
  ]);
  const heading = 'Each batch of whole as one call, and as many concurrent calls.';
  return `${heading}\n\n${table(['spans a call', ...MEASUREMENT_COLUMNS, 'time'], cells)}`;
}

function formatScaling(rows: NonNullable<Report['scaling']>) {
  const cells = rows.flatMap(({ workload, normal, large, timeRatio, memoryRatio, met }) => [
    [`${workload}, ${count(normal.spans)}`, ...measurementCells(normal), '', '', ''],
    [
      `${workload}, ${count(large.spans)}`,
      ...measurementCells(large),
      times(timeRatio),
      times(memoryRatio),
      verdict(met),
    ],
  ]);
  const heading = `At ${SCALE} times the spans, over at most 3 runs. Target: time and memory per span within ${SCALE_TARGET}×.`;
  return `${heading}\n\n${table(['', ...MEASUREMENT_COLUMNS, 'time', 'memory', ''], cells)}`;
}

function formatLatency(rows: NonNullable<Report['scriptLatency']>) {
  const cells = rows.map(({ workload, calls, p999Ms, maxMs, slowestScript, met }) => [
    workload,
    count(calls),
    p999Ms.toFixed(2),
    maxMs.toFixed(2),
    slowestScript ?? '',
    verdict(met),
  ]);
  const heading = `How long a script call blocks Redis. Target: ${LATENCY_TARGET_MS} ms at the 99.9th percentile.`;
  return `${heading}\n\n${table(['', 'calls', '99.9% ms', 'most ms', 'slowest script', ''], cells)}`;
}

function formatGiantMemory(rows: NonNullable<Report['giantMemory']>) {
  const cells = rows.map(({ spans, totalBytes, payloadBytes }) => [
    count(spans),
    ...[payloadBytes, totalBytes - payloadBytes, totalBytes].map((bytes) => count(bytes / 1024)),
  ]);
  const heading =
    'Redis memory of giant, in all. The rest is mostly the ids of evicted spans, kept to spot duplicates.';
  return `${heading}\n\n${table(['spans', 'spans and blocks KiB', 'the rest KiB', 'total KiB'], cells)}`;
}

function formatAof(rows: NonNullable<Report['aof']>) {
  const cells = rows.map(({ contestant, short, long, batched }) => [
    contestant,
    ...[short, long].map(count),
    times(long / short),
    count(batched),
  ]);
  const [short, long] = AOF_TRACE_SPANS;
  const header = ['', `alone, in a trace of ${short}`, `of ${long}`, 'ratio', 'in batches'];
  return `Bytes that a span's arrival writes to the AOF.\n\n${table(header, cells)}`;
}

function formatReaders(rows: NonNullable<Report['readers']>) {
  const cells = rows.map(({ name, spansPerSecond }) => [name, spread(spansPerSecond, 1, 1000)]);
  return `Formats, on one core and without Redis.\n\n${table(['', 'k spans/s'], cells)}`;
}

function measurementCells(run: Summaries<Measurement>) {
  return [
    spread(run.spansPerSecond, 1, 1000),
    run.ingestMicrosPerSpan.median.toFixed(1),
    run.flushMicrosPerSpan.median.toFixed(1),
    spread(run.redisCpuMicrosPerSpan, 1),
    spread(run.redisBytesPerSpan, 0),
  ];
}

const percent = (share: number) => `${Math.round(share * 100)}%`;
const verdict = (met: boolean | null) => (met === null ? '' : met ? 'met' : 'MISSED');
