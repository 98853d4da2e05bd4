// Ways to run policies over whole traces.
import { randomUUID } from 'node:crypto';
import { expect } from 'vitest';
import { DetailsReader } from '../../src/formats/details-reader.js';
import { viewSpan } from '../../src/formats/view.js';
import type { Segment, Span, SpansBuffer } from '../../src/index.js';
import { writeOtlpProtobuf } from '../../src/otlp.js';
import type { JudgedTrace, Policies } from '../../src/sampling/judge.js';
import type { KeptSpan } from '../support/collector.js';
import { drain, type useDeployment } from '../support/deployments.js';
import { OtlpRequest } from '../../scripts/otlp-types.js';
import { deliveryOf } from './support.js';

/** Folds a trace into evidence, without Redis. */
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

/** Passes spans through a buffer with a sampler, which `attach` gives it, and gives those that are delivered. */
export async function keptOf(
  rig: ReturnType<typeof useDeployment>,
  attach: (buffer: SpansBuffer) => unknown,
  spans: Span[],
): Promise<KeptSpan[]> {
  const buffer = rig.buffer({ keyPrefix: randomUUID(), groupBy: 'trace', shards: 1 });
  attach(buffer);
  await buffer.processSpans(spans);
  const kept = await drain(buffer);
  expect((await buffer.stats()).spans).toMatchObject({ accepted: spans.length, buffered: 0 });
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
