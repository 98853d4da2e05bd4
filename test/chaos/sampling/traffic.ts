// Traces for the sampling gateways. One span decides whether a trace is kept, and it may come at any point.
import type { Random } from '../../../bench/random.js';
import { chunk } from '../../../bench/workloads.js';
import { encode, OtlpRequest } from '../../../scripts/otlp-types.js';
import { MAX_SEGMENT_SPANS, SLOW_TRACE_MS } from '../protocol.js';

/** About what an OpenTelemetry SDK sends at most. */
export const REQUEST_SPANS = 500;

const WAVE_SPANS = 2 * REQUEST_SPANS;
const START_NS = 1_767_225_600_000_000_000n;
const STATUS_ERROR = 2;

export interface SentTrace {
  traceId: string;
  /** Only the policies' `error` and `slow` traces are to be kept. */
  kind: 'error' | 'slow' | 'plain';
  /** The place of the span that makes it so. */
  deciding: number;
  size: number;
  /** The spans from this place on are sent seconds after the others, when the trace usually has its verdict. */
  firstLate: number;
}

/** A span is named by its trace and its place in it. The root has place 0. */
export type SentSpan = [trace: SentTrace, place: number];

/** Some traces, each cut into a few runs of spans. The runs are shuffled over requests that go to different gateways. */
export function createWave(random: Random, lateSpans: SentSpan[], newSpans = WAVE_SPANS) {
  const traces: SentTrace[] = [];
  const runs = lateSpans.map((span) => [span]);
  const late: SentSpan[] = [];
  for (let count = 0; count < newSpans; count += traces.at(-1)!.size) {
    const trace = createTrace(random);
    const spans = Array.from({ length: trace.size }, (_, place): SentSpan => [trace, place]);
    late.push(...spans.splice(trace.firstLate));
    runs.push(...chunk(random.shuffle(spans), Math.ceil(spans.length / (1 + random.below(4)))));
    traces.push(trace);
  }
  const all = random.shuffle(runs).flat();
  const size = Math.ceil(all.length / Math.max(Math.round(all.length / REQUEST_SPANS), 1));
  return { traces, late, requests: all.length > 0 ? chunk(all, size).map(encodeRequest) : [] };
}

function createTrace(random: Random): SentTrace {
  const isOverCap = random.chance(0.01);
  const firstLate = isOverCap ? MAX_SEGMENT_SPANS + 1 + random.below(400) : Math.ceil(random.logNormal(12, 1));
  const kind = random.chance(isOverCap ? 0.5 : 0.1) ? 'error' : random.chance(0.03) ? 'slow' : 'plain';
  const size = firstLate + (random.chance(0.1) ? 1 + random.below(3) : 0);
  return { traceId: random.hex(32), kind, deciding: random.below(firstLate), size, firstLate };
}

function encodeRequest(spans: SentSpan[]) {
  const resource = { attributes: [{ key: 'service.name', value: { stringValue: 'shop' } }] };
  return encode(OtlpRequest, { resourceSpans: [{ resource, scopeSpans: [{ spans: spans.map(toOtlp) }] }] });
}

export function toOtlp([{ traceId, kind, deciding }, place]: SentSpan) {
  const durationMs = place === deciding && kind === 'slow' ? 2 * SLOW_TRACE_MS : 1 + (place % 100);
  return {
    traceId: Buffer.from(traceId, 'hex'),
    spanId: spanIdAt(place),
    parentSpanId: place === 0 ? undefined : spanIdAt((place - 1) >> 1),
    name: nameOf(traceId, place),
    startTimeUnixNano: longOf(START_NS),
    endTimeUnixNano: longOf(START_NS + BigInt(durationMs) * 1_000_000n),
    status: place === deciding && kind === 'error' ? { code: STATUS_ERROR } : undefined,
  };
}

export function nameOf(traceId: string, place: number) {
  return `SELECT * FROM cafés WHERE key = '${traceId.slice(0, 8)}' LIMIT ${place}`;
}

export function placeOf(spanId: Buffer) {
  return spanId.readUInt32BE(4) - 1;
}

function spanIdAt(place: number) {
  const id = Buffer.allocUnsafe(8).fill(0);
  id.writeUInt32BE(place + 1, 4);
  return id;
}

function longOf(value: bigint) {
  return { low: Number(value & 0xffffffffn), high: Number(value >> 32n), unsigned: true };
}
