// Writes the OTLP requests that the benchmark sends.
import { KEY_VALUE, REQUEST, RESOURCE, RESOURCE_SPANS, SCOPE, SCOPE_SPANS } from '../../src/formats/otlp/schema.js';
import { KINDS, SPAN, STATUS, STATUS_CODES, VALUE } from '../../src/formats/otlp/schema.js';
import { ProtobufWriter } from '../../src/formats/protobuf/writer.js';

export type Attributes = Record<string, string | number>;

export interface SentSpan {
  traceId: string;
  spanId: string;
  parentSpanId?: string | undefined;
  /** The library that made it. */
  scope: string;
  name: string;
  kind?: (typeof KINDS)[number];
  startMs: number;
  endMs: number;
  attributes?: Attributes;
  isError?: boolean;
  flags?: number;
}

const EPOCH_NANOS = BigInt(Date.UTC(2026, 0, 1)) * 1_000_000n;

export function writeRequest(resource: Attributes, spans: readonly SentSpan[]): Buffer {
  const out = new ProtobufWriter(400 * spans.length);
  const within = (tag: number, write: () => void) => {
    const start = out.open(tag);
    write();
    out.close(start);
  };

  const writeAttributes = (tag: number, attributes: Attributes = {}) => {
    for (const [key, value] of Object.entries(attributes)) {
      within(tag, () => {
        out.string(KEY_VALUE.key, key);
        within(KEY_VALUE.value, () =>
          typeof value === 'number' ? out.integer(VALUE.int, value) : out.string(VALUE.string, value),
        );
      });
    }
  };

  const writeSpan = (span: SentSpan) => {
    out.hex(SPAN.traceId, span.traceId);
    out.hex(SPAN.spanId, span.spanId);
    if (span.parentSpanId) out.hex(SPAN.parentSpanId, span.parentSpanId);
    out.string(SPAN.name, span.name);
    if (span.kind) out.integer(SPAN.kind, KINDS.indexOf(span.kind));
    out.fixed64(SPAN.startTime, EPOCH_NANOS + BigInt(Math.round(span.startMs * 1e6)));
    out.fixed64(SPAN.endTime, EPOCH_NANOS + BigInt(Math.round(span.endMs * 1e6)));
    writeAttributes(SPAN.attributes, span.attributes);
    if (span.isError) within(SPAN.status, () => out.integer(STATUS.code, STATUS_CODES.indexOf('error')));
    if (span.flags) out.fixed32(SPAN.flags, span.flags);
  };

  within(REQUEST.resourceSpans, () => {
    within(RESOURCE_SPANS.resource, () => writeAttributes(RESOURCE.attributes, resource));
    for (const scope of new Set(spans.map((span) => span.scope))) {
      within(RESOURCE_SPANS.scopeSpans, () => {
        within(SCOPE_SPANS.scope, () => {
          out.string(SCOPE.name, scope);
          out.string(SCOPE.version, '1.4.0');
        });
        for (const span of spans) if (span.scope === scope) within(SCOPE_SPANS.spans, () => writeSpan(span));
      });
    }
  });
  return Buffer.from(out.written());
}
