// The sections that measure `serve` as a whole, from a request's arrival to the back end.
import { rmSync } from 'node:fs';
import { until } from '../../scripts/redis-admin.js';
import { buildCopy } from '../build.js';
import { Random } from '../random.js';
import { summarise, summariseEach } from '../summary.js';
import { checkSameTraces } from './arrivals.js';
import { type GatewayName, LABELS } from './gateways.js';
import { FellBehind, measureTurn, type Passage, type Turn, withGateway } from './measure.js';
import { writeRequest } from './otlp.js';
import { CAN_MEASURE_PROCESSES, peakMiBOf } from './processes.js';
import { createTraffic } from './traffic.js';

const MOST_ROUNDS = 3;
const OPEN_TRACES_SCALE = 10;
export const LARGE_RESOURCE = { requests: 16, spans: 8192, bytes: 20_000 };
const RATE_STEP = 0.85;
const RATE_PATIENCE_MS = 2000;

export interface EndToEndSettings {
  gateways: GatewayName[];
  /** Spans a second. */
  rate: number;
  /** Where the search for the highest rate starts. */
  topRate: number;
  /** How long a gateway holds a trace. Every other length of time is in proportion to it. */
  waitMs: number;
  size: number;
  runs: number;
  seed: number;
  profile?: string | undefined;
  progress(message: string): void;
}

type Entry = Turn & { label: string };
export type Race = Awaited<ReturnType<typeof race>>;

/** Tail sampling, beside the last release and the Collectors. */
export function sampling(settings: EndToEndSettings) {
  const steady = steadyTraffic(settings);
  const entries = settings.gateways.map((name) => ({ ...steady, name, label: LABELS[name], samples: true }));
  return race(settings, entries, checkSameTraces);
}

/** The same traffic, all of it forwarded. A Collector that does so holds nothing, and is no contestant. */
export function forwarding(settings: EndToEndSettings) {
  const steady = steadyTraffic(settings);
  const names = settings.gateways.filter((name) => name === 'serve' || name === 'released');
  return race(
    settings,
    names.map((name) => ({ ...steady, name, label: LABELS[name], samples: false })),
  );
}

/** What a replica adds, for sizing. Bytes do not drift, so one round does. */
export function replication(settings: EndToEndSettings) {
  const steady = { ...steadyTraffic(settings), name: 'serve', hasReplica: true } as const;
  const entries = [true, false].map((samples) => ({ ...steady, samples, label: samples ? 'sampling' : 'forwarding' }));
  return race({ ...settings, runs: 1 }, entries);
}

/** One rate under two waits. The rate is higher than the others', so that traces come whole within the short wait. */
export function openTraces(settings: EndToEndSettings) {
  const shortMs = 0.3 * settings.waitMs;
  const measuredMs = settings.waitMs;
  const warmUpOf = (waitMs: number) => waitMs + settings.waitMs / 2;
  const traffic = createTraffic(3 * settings.rate, warmUpOf(OPEN_TRACES_SCALE * shortMs) + measuredMs, settings.seed);
  const entries = [OPEN_TRACES_SCALE * shortMs, shortMs].map((waitMs) => {
    const label = `a wait of ${waitMs / 1000} s`;
    return { name: 'serve', label, samples: true, traffic, waitMs, warmUpMs: warmUpOf(waitMs), measuredMs } as const;
  });
  return race(settings, entries);
}

/** Lowers the rate step by step, until a sampling `serve` keeps up with it for six waits: a minute. */
export function highestRate(settings: EndToEndSettings) {
  const { topRate, waitMs, seed, profile } = settings;
  const times = { waitMs, warmUpMs: 1.5 * waitMs, measuredMs: 6 * waitMs, patienceMs: RATE_PATIENCE_MS };
  return withBuild(async (folder) => {
    const failures: { rate: number; reason: string }[] = [];
    for (let rate = topRate; ; rate = Number((rate * RATE_STEP).toPrecision(2))) {
      settings.progress(`highest rate: trying ${rate} spans a second`);
      const traffic = createTraffic(rate, times.warmUpMs + times.measuredMs, seed);
      try {
        const { figures } = await measureTurn({ name: 'serve', samples: true, traffic, ...times }, { folder, profile });
        return { rate, seconds: times.measuredMs / 1000, ...figures, failures };
      } catch (error) {
        const { cause } = error as Error;
        if (!(cause instanceof FellBehind) || rate < topRate / 20) throw error;
        failures.push({ rate, reason: cause.message });
      }
    }
  });
}

/** The peak memory of `serve --forward`, when many small spans share a large resource. All requests are sent at once. */
export function largeResource({ size, seed, progress, profile }: EndToEndSettings) {
  const spans = Math.min(LARGE_RESOURCE.spans, 8 * Math.ceil(size / 8));
  return withBuild(async (folder) => {
    const rows = [];
    for (const spansPerTrace of [1, 8, spans]) {
      progress(`large resource: traces of ${spansPerTrace} spans`);
      const bodies = largeResourceRequests(new Random(seed), spans, spansPerTrace);
      const setup = { name: 'serve', samples: false, waitMs: 1000 } as const;
      const peaks = await withGateway(setup, { folder, profile }, async ({ pids }, backEnd, post) => {
        await Promise.all(bodies.map(post));
        const arrived = () => [...backEnd.arrivals().values()].reduce((sum, { size }) => sum + size, 0);
        await until('every span is out', () => arrived() === bodies.length * spans, 300_000);
        return { nodeMiB: peakMiBOf(pids.Node!), redisMiB: peakMiBOf(pids.Redis!) };
      });
      rows.push({ spans, spansPerTrace, ...peaks });
    }
    return rows;
  });
}

function largeResourceRequests(random: Random, spans: number, spansPerTrace: number) {
  const resource = { 'service.name': 'batch-job', 'process.command_args': random.hex(LARGE_RESOURCE.bytes) };
  const inventTrace = () => {
    const [traceId, rootId] = [random.hex(32), random.hex(16)];
    return Array.from({ length: spansPerTrace }, (_, i) => {
      const ids = i === 0 ? { spanId: rootId } : { spanId: random.hex(16), parentSpanId: rootId };
      return { traceId, ...ids, scope: 'job', name: 'step', startMs: 0, endMs: 1 + i };
    });
  };
  const inventSpans = () => Array.from({ length: spans / spansPerTrace }, inventTrace).flat();
  return Array.from({ length: LARGE_RESOURCE.requests }, () => writeRequest(resource, inventSpans()));
}

/** The warm-up lasts until the senders' timers have run out once, and traces have been leaving for some seconds. */
function steadyTraffic({ rate, waitMs, seed }: EndToEndSettings) {
  const [warmUpMs, measuredMs] = [1.8 * waitMs, 1.5 * waitMs];
  return { waitMs, warmUpMs, measuredMs, traffic: createTraffic(rate, warmUpMs + measuredMs, seed) };
}

/** Each round starts one entry later, so drift favours none. The first entry's ratios are medians of the rounds' own. */
function race(settings: EndToEndSettings, entries: Entry[], checkRound?: typeof checkSameTraces) {
  return withBuild(async (folder) => {
    const rounds = Math.min(settings.runs, MOST_ROUNDS);
    const passages = entries.map((): Passage[] => []);
    for (let round = 0; round < rounds; round++) {
      for (let turn = 0; turn < entries.length; turn++) {
        const index = (round + turn) % entries.length;
        settings.progress(`end to end, ${entries[index]!.label}: round ${round + 1} of ${rounds}`);
        passages[index]!.push(await measureTurn(entries[index]!, { folder, profile: settings.profile }));
      }
      checkRound?.(entries.map(({ label }, index) => ({ label, kept: passages[index]![round]!.kept })));
    }
    const results = passages.map((own, index) => ({
      label: entries[index]!.label,
      ...summariseTurns(own, passages[0]!),
    }));
    return { rounds, bytesPerSpan: entries[0]?.traffic.bytesPerSpan ?? 0, results };
  });
}

function summariseTurns(own: Passage[], first: Passage[]) {
  const ratioOf = (figure: keyof Passage['figures']) =>
    summarise(own.map(({ figures }, round) => first[round]!.figures[figure] / figures[figure])).median;
  return {
    ...summariseEach(own.map(({ figures }) => figures)),
    parts: own[0]!.parts.map(({ part }, index) => ({
      part,
      cpuMicros: summarise(own.map(({ parts }) => parts[index]!.cpuMicros)).median,
      peakMiB: summarise(own.map(({ parts }) => parts[index]!.peakMiB)).median,
    })),
    traces: { judged: own[0]!.judged, kept: own[0]!.kept.size },
    firstOverThis: { cpu: ratioOf('cpuMicros'), memory: ratioOf('peakMiB') },
  };
}

async function withBuild<T>(use: (folder: string) => Promise<T>) {
  if (!CAN_MEASURE_PROCESSES) throw new Error('The end-to-end sections need Linux. Name others with --sections.');
  const folder = await buildCopy();
  return use(folder).finally(() => rmSync(folder, { recursive: true }));
}
