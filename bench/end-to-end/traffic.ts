import { Fields } from '../../src/formats/protobuf/fields.js';
import { REQUEST, RESOURCE_SPANS, SCOPE_SPANS, SPAN } from '../../src/formats/otlp/schema.js';
import { type FleetTrace, inventFleet } from './fleet.js';

/** Longer traffic repeats this many spans under new trace ids, or a minute at a high rate would take gigabytes. */
const MOST_INVENTED_SPANS = 500_000;

export interface Traffic {
  /** In the order of sending. */
  requests: { atMs: number; spans: number; body(): Buffer }[];
  traces: FleetTrace[];
  bytesPerSpan: number;
}

export function createTraffic(spansPerSecond: number, durationMs: number, seed: number): Traffic {
  const lapMs = Math.min(durationMs, (1000 * MOST_INVENTED_SPANS) / spansPerSecond);
  const { requests, traces } = inventFleet(spansPerSecond, lapMs, seed);
  const laps = Array.from({ length: Math.ceil(durationMs / lapMs) }, (_, lap) => lap);
  const idPlaces = requests.map(({ body }) => [...spansIn(body)].map((span) => fieldOf(span, SPAN.traceId).start));

  const requestsOf = (lap: number) =>
    requests.map(({ atMs, spans, body }, index) => ({
      atMs: atMs + lap * lapMs,
      spans,
      body() {
        const copy = Buffer.from(body);
        for (const at of idPlaces[index]!) copy.writeUInt16BE(lap, at);
        return copy;
      },
    }));
  const tracesOf = (lap: number) =>
    traces.map((trace) => ({
      ...trace,
      id: lap.toString(16).padStart(4, '0') + trace.id.slice(4),
      firstMs: trace.firstMs + lap * lapMs,
      lastMs: trace.lastMs + lap * lapMs,
    }));

  return {
    requests: laps.flatMap(requestsOf).sort((a, b) => a.atMs - b.atMs),
    traces: laps.flatMap(tracesOf),
    bytesPerSpan: requests.reduce((bytes, { body }) => bytes + body.length, 0) / idPlaces.flat().length,
  };
}

export function* spansIn(request: Buffer): Generator<Fields> {
  for (const resources = new Fields(request); resources.seek(REQUEST.resourceSpans);) {
    for (const scopes = resources.inner(); scopes.seek(RESOURCE_SPANS.scopeSpans);) {
      for (const spans = scopes.inner(); spans.seek(SCOPE_SPANS.spans);) yield spans.inner();
    }
  }
}

export function fieldOf(span: Fields, tag: number) {
  const field = span.rest();
  if (!field.seek(tag)) throw new Error(`A span lacks field ${tag >>> 3}.`);
  return field;
}
