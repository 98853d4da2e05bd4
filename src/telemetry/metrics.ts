import type { Counter, Histogram, MeterProvider } from '@opentelemetry/api';
import type { PolicyCounts, SpanCounts } from '../types.js';
import { observe, type GaugeSource } from './gauges.js';
import { globalMeterProvider, INTEGER } from './meter-provider.js';

const SIZES = [1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 5000, 10_000];
const BYTES = [1e3, 3e3, 1e4, 3e4, 1e5, 3e5, 1e6, 3e6, 1e7];
const DEPTHS = [0, 1, 2, 4, 8, 16, 64, 256, 1000];
const CALL_SECONDS = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5];
const LATE_SECONDS = [1, 2, 5, 10, 20, 30, 60, 120, 300, 600];
const DELAY_SECONDS = [0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300, 1800];

const NO_OUTCOMES: Omit<SpanCounts, 'buffered'> = {
  accepted: 0,
  duplicates: 0,
  rejected: 0,
  delivered: 0,
  evicted: 0,
  expired: 0,
  corrupt: 0,
  deadLettered: 0,
};

interface Instruments {
  provider: MeterProvider;
  spans: Counter;
  sampledTraces: Counter;
  sampledSpans: Counter;
  lateSpans: Counter;
  lateness: Histogram;
  segmentSpans: Histogram;
  segmentBytes: Histogram;
  redirectDepth: Histogram;
  callDuration: Histogram;
  flushDelay: Histogram;
  stopObserving: () => void;
}

/** Records through the global meter provider, which does nothing until the application installs one. */
export class Metrics {
  readonly #labels: { prefix: string };
  readonly #source: GaugeSource;
  #instruments: Instruments;
  #isClosed = false;

  constructor(keyPrefix: string, source: GaugeSource) {
    this.#labels = { prefix: keyPrefix };
    this.#source = source;
    this.#instruments = this.#create(globalMeterProvider());
  }

  recordCounts(changes: Partial<SpanCounts>): void {
    for (const [outcome, change] of Object.entries(changes)) {
      if (outcome !== 'buffered') this.#current().spans.add(change, { ...this.#labels, outcome });
    }
  }

  recordCall(script: string, durationMs: number): void {
    this.#current().callDuration.record(durationMs / 1000, { ...this.#labels, script });
  }

  recordRedirectDepth(depth: number): void {
    this.#current().redirectDepth.record(depth, this.#labels);
  }

  recordSegment(segment: { spanCount: number; bytes: number; deadline: number }, claimedAt: number): void {
    const { segmentSpans, segmentBytes, flushDelay } = this.#current();
    segmentSpans.record(segment.spanCount, this.#labels);
    segmentBytes.record(segment.bytes, this.#labels);
    flushDelay.record(Math.max(claimedAt - segment.deadline, 0) / 1000, this.#labels);
  }

  recordSampled({ decision, policy, traces, spans }: PolicyCounts): void {
    const labels = { ...this.#labels, decision, policy: policy ?? '' };
    const { sampledTraces, sampledSpans } = this.#current();
    sampledTraces.add(traces, labels);
    sampledSpans.add(spans, labels);
  }

  recordLate(spans: number, isWanted: boolean, lateMs: number | undefined): void {
    const labels = { ...this.#labels, wanted: String(isWanted) };
    const { lateSpans, lateness } = this.#current();
    lateSpans.add(spans, labels);
    if (lateMs !== undefined) lateness.record(lateMs / 1000, labels);
  }

  close(): void {
    this.#isClosed = true;
    this.#instruments.stopObserving();
  }

  /** The metrics API does not forward to a provider that is installed later, so this looks each time. */
  #current(): Instruments {
    const provider = globalMeterProvider();
    if (provider !== this.#instruments.provider && !this.#isClosed) {
      this.#instruments.stopObserving();
      this.#instruments = this.#create(provider);
    }
    return this.#instruments;
  }

  #create(provider: MeterProvider): Instruments {
    const meter = provider.getMeter('spans-buffer');
    const histogram = (
      name: string,
      unit: string,
      explicitBucketBoundaries: number[],
      description: string,
    ): Histogram =>
      meter.createHistogram(`spans_buffer.${name}`, { unit, description, advice: { explicitBucketBoundaries } });
    const counter = (name: string, unit: string, description: string): Counter =>
      meter.createCounter(`spans_buffer.${name}`, { unit, description, valueType: INTEGER });
    const spans = counter('spans', '{span}', "Spans that this process's calls counted, by outcome");
    // Prometheus sees no increase in the first value of a series.
    for (const [outcome, zero] of Object.entries(NO_OUTCOMES)) spans.add(zero, { ...this.#labels, outcome });
    return {
      provider,
      spans,
      sampledTraces: counter('sampling.traces', '{trace}', 'Traces that this process decided, by decision and policy'),
      sampledSpans: counter('sampling.spans', '{span}', 'The spans of sampled traces, late ones included'),
      lateSpans: counter('sampling.late_spans', '{span}', 'Spans that came after their trace was dropped'),
      lateness: histogram(
        'sampling.lateness',
        's',
        LATE_SECONDS,
        'How long a dropped trace had been quiet when more came',
      ),
      segmentSpans: histogram('segment.spans', '{span}', SIZES, 'Spans in a segment at its first claim'),
      segmentBytes: histogram('segment.size', 'By', BYTES, 'Payload bytes in a segment at its first claim'),
      redirectDepth: histogram('redirect.depth', '{redirect}', DEPTHS, 'The longest redirect walk of an ingest call'),
      callDuration: histogram('call.duration', 's', CALL_SECONDS, 'From sending a script to its reply'),
      flushDelay: histogram('flush.delay', 's', DELAY_SECONDS, "From a segment's deadline to its first claim"),
      stopObserving: observe(provider, meter, this.#labels.prefix, this.#source),
    };
  }
}
