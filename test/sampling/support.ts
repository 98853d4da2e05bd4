import { createHash, randomUUID } from 'node:crypto';
import type { Segment, Span } from '../../src/index.js';
import { readOtlpJson } from '../../src/otlp.js';

type Value = string | number | bigint | boolean;

export interface SpanSpec {
  id?: number;
  parent?: number;
  service?: string;
  startMs?: number;
  endMs?: number;
  status?: 'ok' | 'error';
  traceState?: string;
  flags?: number;
  name?: string;
  events?: { name: string; attributes?: Record<string, Value> }[];
  attributes?: Record<string, Value>;
  resource?: Record<string, Value>;
}

const EPOCH_NANOS = 1_790_000_000_123_456_000n;

export const CONTEXT = { signal: new AbortController().signal };

export const ERRORS = { name: 'errors', type: 'status_code', status_code: { status_codes: ['ERROR'] } } as const;

/** Looks random, and is the same on every run. */
export function traceIdOf(seed: number | string) {
  return createHash('md5').update(String(seed)).digest('hex');
}

export function spanIdOf(id: number) {
  return id.toString(16).padStart(16, '0');
}

function keyValues(attributes: Record<string, Value> = {}) {
  return Object.entries(attributes).map(([key, value]) => {
    if (typeof value === 'string') return { key, value: { stringValue: value } };
    if (typeof value === 'boolean') return { key, value: { boolValue: value } };
    const isInteger = typeof value === 'bigint' || Number.isInteger(value);
    return { key, value: isInteger ? { intValue: String(value) } : { doubleValue: value } };
  });
}

/** One span under a resource of its own, in OTLP's JSON. */
export function resourceSpans(traceId: string, spec: SpanSpec) {
  const { id = 1, parent, service = 'shop', startMs = 0, endMs = 1, status, traceState } = spec;
  const nanos = (ms: number) => String(EPOCH_NANOS + BigInt(Math.round(ms * 1e6)));
  const span = {
    traceId,
    spanId: spanIdOf(id),
    parentSpanId: parent === undefined ? undefined : spanIdOf(parent),
    name: spec.name ?? `span ${id}`,
    traceState,
    flags: spec.flags,
    startTimeUnixNano: nanos(startMs),
    endTimeUnixNano: nanos(endMs),
    status: status && { code: status === 'ok' ? 1 : 2 },
    attributes: keyValues(spec.attributes),
    events: spec.events?.map(({ name, attributes }) => ({ name, attributes: keyValues(attributes) })),
  };
  const resource = { attributes: keyValues({ 'service.name': service, ...spec.resource }) };
  return { resource, scopeSpans: [{ spans: [span] }] };
}

export function spansOf(traceId: string, specs: SpanSpec[], payload: 'otlp' | 'sentry' = 'otlp'): Span[] {
  const request = { resourceSpans: specs.map((spec, index) => resourceSpans(traceId, { id: index + 1, ...spec })) };
  return readOtlpJson(JSON.stringify(request), { payload }).spans;
}

/** A delivery, as a buffer with `groupBy: 'trace'` makes it. */
export function deliveryOf(traceId: string, specs: SpanSpec[] = [{}], payload?: 'otlp' | 'sentry'): Segment {
  return {
    projectId: '',
    traceId,
    segmentId: traceId,
    hasRootSpan: true,
    isContinuation: false,
    droppedSpans: 0,
    deliveryId: randomUUID(),
    attempt: 1,
    spans: spansOf(traceId, specs, payload).map((span) => ({
      projectId: String(span.projectId),
      spanId: span.spanId,
      parentSpanId: span.parentSpanId ?? null,
      endTimestampPrecise: span.endTimestampPrecise,
      payload: Buffer.from(span.payload),
    })),
  };
}
