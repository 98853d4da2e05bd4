// The policies' two functions, run over whole traces without Redis.
import { DetailsReader } from '../../src/formats/details-reader.js';
import { viewSpan } from '../../src/formats/view.js';
import type { Segment, Span } from '../../src/index.js';
import { writeOtlpProtobuf } from '../../src/otlp.js';
import { compileSampling, type JudgedTrace, type Policies, type PolicyOptions } from '../../src/sampling/judge.js';
import { Notes } from '../../src/sampling/notes.js';
import { recordedBudgets } from '../../src/sampling/recorded-budgets.js';
import type { KeptSpan } from '../support/collector.js';
import { OtlpRequest } from '../support/otlp-types.js';
import { deliveryOf } from './support.js';

export function judgedOf(policies: Policies, segment: Segment): JudgedTrace {
  const evidence = policies.blank();
  const reader = new DetailsReader();
  for (const span of segment.spans) policies.note(evidence, reader.read(span, segment.traceId));
  return {
    traceId: segment.traceId,
    spans: segment.spans.length + segment.droppedSpans,
    bytes: segment.spans.reduce((total, { payload }) => total + payload.length, 0),
    evidence,
    read: async () => ({ segment, spans: segment.spans.map((span) => viewSpan(span)) }),
  };
}

export function tracesOf(spans: Span[]): Segment[] {
  const traces = new Map<string, Segment>();
  const empty = deliveryOf('t', []);
  for (const { traceId, spanId, parentSpanId = null, endTimestampPrecise, payload } of spans) {
    if (!traces.has(traceId)) traces.set(traceId, { ...empty, traceId, spans: [] });
    traces.get(traceId)!.spans.push({ spanId, parentSpanId, endTimestampPrecise, payload: Buffer.from(payload) });
  }
  return [...traces.values()];
}

/** Gives the spans that are kept, with budgets that go by the spans' own time. */
export async function sampleRecorded(options: PolicyOptions, spans: Span[]): Promise<KeptSpan[]> {
  const notes = new Notes();
  const spend = recordedBudgets(notes);
  const policies = compileSampling(options, notes);
  const kept: Segment[] = [];
  for (const trace of tracesOf(spans)) {
    const verdict = await policies.decide(judgedOf(policies, trace), spend);
    if (verdict.decision === 'kept') kept.push(policies.apply(trace, verdict));
  }
  return asForwarded(kept);
}

interface Forwarded {
  resourceSpans: {
    scopeSpans: {
      scope: { attributes: { key: string; value: { stringValue: string } }[] } | null;
      spans: { traceId: Buffer; spanId: Buffer; name: string; traceState: string }[];
    }[];
  }[];
}

/** What a back end would read, by a decoder that is not the package's. */
export function asForwarded(segments: Segment[]): KeptSpan[] {
  const { resourceSpans } = OtlpRequest.decode(writeOtlpProtobuf(segments)) as unknown as Forwarded;
  return resourceSpans
    .flatMap(({ scopeSpans }) => scopeSpans)
    .flatMap(({ scope, spans }) =>
      spans.map(({ traceId, spanId, name, traceState }) => ({
        traceId: traceId.toString('hex'),
        spanId: spanId.toString('hex'),
        name,
        traceState,
        scopeAttributes: Object.fromEntries(
          (scope?.attributes ?? []).map(({ key, value }) => [key, value.stringValue]),
        ),
      })),
    );
}
