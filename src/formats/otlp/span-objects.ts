// Makes `Span` objects of a batch's rows, for the readers whose result a user's code sees.
import { ByteWriter } from '../../bytes/byte-writer.js';
import { NO_ID } from '../../bytes/span-batch.js';
import { InvalidOptionError } from '../../errors.js';
import type { Span } from '../../types.js';
import type { InputProblems } from '../input-problems.js';
import { type IngestFields, ingestFieldsOf } from '../sentry/ingest-fields.js';
import type { OtlpBatch, OtlpOrigin } from './batch.js';
import type { OtlpOptions } from './collector.js';
import { type Inherited, inheritedFromResource, inheritedFromScope } from './inherited.js';
import { OtlpSpan } from './span.js';
import { SentryConverter, type SpanIdentity } from './to-sentry.js';

export type SpanMaker = (batch: OtlpBatch, problems: InputProblems) => Span[];

type PayloadMaker = (row: number, span: SpanIdentity) => Span['payload'];

/** Checks the options, so that a bad one is refused before any input is read. */
export function spanMakerFor(options: OtlpOptions): SpanMaker {
  const { payload = 'sentry' } = options;
  if (payload !== 'sentry' && payload !== 'otlp') throw new InvalidOptionError('payload', 'must be "sentry" or "otlp"');
  const ingest = ingestFieldsOf(options);
  return (batch, problems) =>
    spansOf(batch, payload === 'otlp' ? keeper(batch, problems) : converter(batch, problems, ingest));
}

function spansOf(batch: OtlpBatch, payloadOf: PayloadMaker): Span[] {
  const textOf = (id: number): string | null => (id === NO_ID ? null : batch.ids.text(id));
  return batch.traceOf.map(({ projectId, traceId }, row) => {
    const span: Span & SpanIdentity = {
      traceId,
      spanId: batch.ids.text(batch.spanId(row)),
      projectId,
      parentSpanId: textOf(batch.parentId(row)),
      segmentId: textOf(batch.segmentId(row)),
      isSegmentSpan: batch.isSegmentSpan[row]!,
      endTimestampPrecise: batch.endTimes[row]!,
      payload: '',
    };
    span.payload = payloadOf(row, span);
    return span;
  });
}

function keeper(batch: OtlpBatch, problems: InputProblems): PayloadMaker {
  const size = batch.totalSize;
  problems.addPayloadSize(size);
  const out = new ByteWriter(size);
  return (row) => batch.writePayload(row, out);
}

function converter(batch: OtlpBatch, problems: InputProblems, ingest: IngestFields): PayloadMaker {
  const sentry = new SentryConverter(ingest);
  const resources = new Map<Buffer, Inherited>();
  let lastOrigin: OtlpOrigin | undefined;
  let inherited: Inherited[] = [];
  return (row, span) => {
    const origin = batch.origins[row]!;
    if (origin !== lastOrigin) {
      const { resource, scope } = (lastOrigin = origin);
      if (!resources.has(resource)) resources.set(resource, inheritedFromResource(resource));
      inherited = [resources.get(resource)!, inheritedFromScope(scope)];
    }
    const message = sentry.convert(new OtlpSpan(batch.fields(row)), span, inherited).toString();
    problems.addPayloadSize(message.length);
    return message;
  };
}
