import type { Attributes, BatchObservableResult, Meter, MeterProvider, ObservableGauge } from '@opentelemetry/api';
import type { Stats } from '../types.js';

/** A scrape during an outage must still end in time, with the other metrics. */
const MAX_WAIT_MS = 2000;

// A unit in braces is the only kind that OTLP's translation to Prometheus does not append to the name.
const GAUGES = {
  'redis.up': ['', 'Whether Redis gave its counts: 1 or 0'],
  'redis.writable': ['', 'Whether the buffer can write: 1 or 0'],
  buffered: ['{span}', 'Spans in Redis'],
  segments: ['{segment}', 'Segments in Redis, by state; due ones are also open'],
  overdue: ['{second}', 'How far the oldest open segment is past its deadline'],
  'redis.memory': ['{byte}', 'Memory of the Redis primaries, used and allowed'],
} as const;

type GaugeName = keyof typeof GAUGES;
type Reading = [gauge: GaugeName, value: number, state?: string];

/** The buffer that the gauges are read from. */
export interface GaugeSource {
  stats(): Promise<Stats>;
  checkHealth(): Promise<void>;
}

const byProvider = new WeakMap<MeterProvider, Gauges>();

/** Reports a buffer's gauges until the function that it returns is called. */
export function observe(provider: MeterProvider, meter: Meter, prefix: string, source: GaugeSource): () => void {
  let gauges = byProvider.get(provider);
  if (!gauges) byProvider.set(provider, (gauges = new Gauges(meter)));
  return gauges.add(prefix, source);
}

/**
 * These describe Redis, so every process on a prefix reports the same values. The SDK repeats a gauge's last value for
 * as long as it gets no other, so a series that can no longer be read is set to NaN.
 */
class Gauges {
  readonly #instruments: Record<GaugeName, ObservableGauge>;
  readonly #sources = new Map<GaugeSource, string>();
  #reported = new Map<string, [GaugeName, Attributes]>();

  constructor(meter: Meter) {
    const entries = Object.entries(GAUGES).map(
      ([name, [unit, description]]) =>
        [name, meter.createObservableGauge(`spans_buffer.${name}`, { unit, description })] as const,
    );
    this.#instruments = Object.fromEntries(entries) as Record<GaugeName, ObservableGauge>;
    meter.addBatchObservableCallback((result) => this.#collect(result), Object.values(this.#instruments));
  }

  add(prefix: string, source: GaugeSource): () => void {
    this.#sources.set(source, prefix);
    return () => void this.#sources.delete(source);
  }

  async #collect(result: BatchObservableResult): Promise<void> {
    const newest = new Map([...this.#sources].map(([source, prefix]) => [prefix, source]));
    const found = await Promise.all([...newest].map(async ([prefix, source]) => [prefix, await read(source)] as const));

    const reported = new Map<string, [GaugeName, Attributes]>();
    for (const [prefix, readings] of found) {
      for (const [name, value, state] of readings) {
        const labels = { prefix, ...(state && { state }) };
        result.observe(this.#instruments[name], value, labels);
        reported.set(`${name} ${state} ${prefix}`, [name, labels]);
      }
    }
    for (const [series, [name, labels]] of this.#reported) {
      if (!reported.has(series)) result.observe(this.#instruments[name], NaN, labels);
    }
    this.#reported = reported;
  }
}

async function read(source: GaugeSource): Promise<Reading[]> {
  let timer: NodeJS.Timeout | undefined;
  const timeout = new Promise<undefined>((resolve) => (timer = setTimeout(resolve, MAX_WAIT_MS, undefined)));
  const inTime = <T>(call: Promise<T>): Promise<T | undefined> => Promise.race([call.catch(() => undefined), timeout]);
  const [stats, isWritable] = await Promise.all([
    inTime(source.stats()),
    inTime(source.checkHealth().then(() => true)),
  ]);
  clearTimeout(timer);

  const readings: Reading[] = [
    ['redis.up', stats ? 1 : 0],
    ['redis.writable', isWritable ? 1 : 0],
  ];
  if (!stats) return readings;
  readings.push(['buffered', stats.spans.buffered], ['overdue', stats.oldestOverdueMs / 1000]);
  for (const [state, count] of Object.entries(stats.segments)) readings.push(['segments', count, state]);
  const { memory } = stats;
  if (memory) readings.push(['redis.memory', memory.usedBytes, 'used'], ['redis.memory', memory.maxBytes, 'max']);
  return readings;
}
