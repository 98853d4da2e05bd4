// The `whole` workload as OpenTelemetry's SDKs would export it.
import { encode, OtlpRequest } from '../../scripts/otlp-types.js';
import { type BenchSpan, chunk, createWorkload } from '../workloads.js';

/** The default batch of OpenTelemetry's span processor. */
export const REQUEST_SPANS = 512;

const KINDS = { internal: 1, server: 2 };
const FLAGS = { localParent: 0x101, remoteParent: 0x301 };
const STATUS_ERROR = 2;

export interface Traffic {
  requests: Buffer[];
  spanCount: number;
  /** `mustBeKept`: it has an error, and comes in one request, so no timing can hide that from a sampler. */
  traces: { spanIds: string[]; mustBeKept: boolean }[];
}

interface Message {
  name: string;
  status: string;
  start_timestamp: number;
  attributes: Record<string, { value: string | number }>;
}

export function createTraffic(size: number, seed: number): Traffic {
  const { segments, spanCount } = createWorkload('whole', size, seed);
  const services = [...new Set(segments.map((spans) => spans[0]!.projectId))];
  const batches = services.flatMap((id) =>
    chunk(segments.filter((spans) => spans[0]!.projectId === id).flat(), REQUEST_SPANS),
  );
  const cut = new Set(
    batches.map((batch) => batch.at(-1)!).flatMap((last) => (last.isSegmentSpan ? [] : last.traceId)),
  );
  return {
    requests: batches.map(requestOf),
    spanCount,
    traces: segments.map((spans) => ({
      spanIds: spans.map(({ spanId }) => spanId),
      mustBeKept: !cut.has(spans[0]!.traceId) && spans.some(({ payload }) => payload.includes('"status":"error"')),
    })),
  };
}

function requestOf(spans: BenchSpan[]) {
  const attributes = [
    attributeOf('service.name', `service-${spans[0]!.projectId}`),
    attributeOf('telemetry.sdk.language', 'nodejs'),
    attributeOf('telemetry.sdk.name', 'opentelemetry'),
    attributeOf('telemetry.sdk.version', '2.0.0'),
  ];
  const scopeSpans = [{ scope: { name: 'benchmark', version: '1.0.0' }, spans: spans.map(toOtlp) }];
  return encode(OtlpRequest, { resourceSpans: [{ resource: { attributes }, scopeSpans }] });
}

function toOtlp({ traceId, spanId, parentSpanId, isSegmentSpan, endTimestampPrecise, payload }: BenchSpan) {
  const message = JSON.parse(payload.toString()) as Message;
  return {
    traceId: Buffer.from(traceId, 'hex'),
    spanId: Buffer.from(spanId, 'hex'),
    parentSpanId: Buffer.from(parentSpanId ?? '', 'hex'),
    name: message.name,
    kind: isSegmentSpan ? KINDS.server : KINDS.internal,
    startTimeUnixNano: nanosOf(message.start_timestamp),
    endTimeUnixNano: nanosOf(endTimestampPrecise),
    attributes: Object.entries(message.attributes).map(([key, { value }]) => attributeOf(key, value)),
    status: message.status === 'error' ? { code: STATUS_ERROR } : {},
    flags: isSegmentSpan && parentSpanId ? FLAGS.remoteParent : FLAGS.localParent,
  };
}

function attributeOf(key: string, value: string | number) {
  return { key, value: typeof value === 'number' ? { intValue: value } : { stringValue: value } };
}

function nanosOf(seconds: number) {
  return `${Math.round(seconds * 1e6)}000`;
}
