import { count, spread, times } from '../summary.js';
import { table } from '../table.js';
import { PROCESSES_PER_SERVICE, SERVICES } from './fleet.js';
import { type highestRate, LARGE_RESOURCE, type largeResource, type Race } from './run.js';

type Result = Race['results'][number];

export function formatRace(title: string, { rounds, bytesPerSpan, results }: Race): string {
  const heading =
    `${title}: ${SERVICES * PROCESSES_PER_SERVICE} processes of ${SERVICES} services send spans of ` +
    `${count(bytesPerSpan)} bytes. Medians of ${rounds}.`;
  const figures = results.map((result, index) => [
    result.label,
    `${spread(result.cpuMicros, 1)}${byPart(result, 'cpuMicros', 1)}`,
    `${spread(result.peakMiB, 0)}${byPart(result, 'peakMiB', 0)}`,
    spread(result.slowAnswerMs, 0),
    `${count(result.traces.kept)} of ${count(result.traces.judged)}`,
    index === 0 ? '' : `${times(result.firstOverThis.cpu)}, ${times(result.firstOverThis.memory)}`,
  ]);
  const inRedis = results
    .filter(({ heldSpans }) => heldSpans.median > 0)
    .map(({ label, heldSpans, redisBytes, replicatedBytes }) => [
      label,
      count(heldSpans.median),
      spread(redisBytes, 0),
      replicatedBytes.median > 0 ? spread(replicatedBytes, 0) : '',
    ]);
  const header = ['CPU µs', 'peak MiB', 'answer at 99%, ms', 'traces kept', 'first over this: CPU, memory'];
  return [
    heading,
    table(['', ...header], figures),
    table(['', 'spans in Redis', 'Redis bytes for each', 'replicated bytes a span'], inRedis),
  ].join('\n\n');
}

export function formatHighestRate(found: Awaited<ReturnType<typeof highestRate>>): string {
  const { rate, seconds, cpuMicros, peakMiB, slowAnswerMs, failures } = found;
  return [
    ...failures.map(({ rate, reason }) => `At ${count(rate)} spans a second, serve fell behind. ${reason}`),
    `A sampling serve held ${count(rate)} spans a second for ${seconds} s. With its Redis it took ` +
      `${cpuMicros.toFixed(1)} µs a span and ${count(peakMiB)} MiB, and 99% of the answers came within ${count(slowAnswerMs)} ms.`,
    ...(failures.length === 0 ? ['That was the first rate tried. Raise --top-rate to find the limit.'] : []),
  ].join('\n');
}

export function formatLargeResource(rows: Awaited<ReturnType<typeof largeResource>>): string {
  const { requests, bytes } = LARGE_RESOURCE;
  const heading = `${requests} requests of ${count(rows[0]!.spans)} small spans under a resource of ${bytes / 1000} KB.`;
  const cells = rows.map(({ spansPerTrace, nodeMiB, redisMiB }) => [spansPerTrace, nodeMiB, redisMiB].map(count));
  return `${heading}\n\n${table(['spans a trace', 'peak MiB of serve', 'of Redis'], cells)}`;
}

function byPart({ parts }: Result, figure: 'cpuMicros' | 'peakMiB', digits: number) {
  return parts.length < 2 ? '' : `: ${parts.map((part) => `${part.part} ${part[figure].toFixed(digits)}`).join(', ')}`;
}
