import { IntColumn } from '../../bytes/int-column.js';
import { type BatchTrace, type Origin, SpanBatch } from '../../bytes/span-batch.js';
import { Fields } from '../protobuf/fields.js';
import { varintSize } from '../protobuf/writer.js';
import { ABSENT, type OtlpSpan, SPAN_ID_BYTES } from './span.js';

export interface OtlpOrigin extends Origin {
  /** The fields of the `ResourceSpans`, less its scopes. */
  resource: Buffer;
  /** The fields of the `ScopeSpans`, less its spans. */
  scope: Buffer;
}

/** The spans of an OTLP request, with what the reader's walk found out about each. */
export class OtlpBatch extends SpanBatch {
  declare readonly origins: OtlpOrigin[];
  declare readonly sources: Buffer[];
  /** Where each span's fields start. Its body starts earlier, with their length. */
  readonly fieldsAt = new IntColumn();
  readonly startTimesAt = new IntColumn();
  readonly endTimesAt = new IntColumn();
  readonly statusCodes = new IntColumn();

  addOtlp(trace: BatchTrace, span: OtlpSpan, origin: OtlpOrigin): number {
    const { bytes, start, end } = span;
    const row = this.addRow(trace, span.isRoot !== false, span.endTimestamp);
    this.#addId(bytes, span.spanIdAt);
    this.#addId(bytes, span.parentIdAt);
    this.ids.addText(span.segmentId ?? '');
    const bodyStart = start - varintSize(end - start);
    this.addPayload(origin, bytes, bodyStart, end - bodyStart);
    this.fieldsAt.push(start);
    this.startTimesAt.push(span.startTimeAt);
    this.endTimesAt.push(span.endTimeAt);
    this.statusCodes.push(span.statusCode);
    return row;
  }

  addRejected(projectId: string | number, span: OtlpSpan, origin: OtlpOrigin): void {
    const rejected = this.rejectedBatch();
    rejected.addOtlp(rejected.addTrace(projectId, span.traceId), span, origin);
  }

  override addFrom(other: this, row: number): number {
    this.fieldsAt.push(other.fieldsAt.at(row));
    this.startTimesAt.push(other.startTimesAt.at(row));
    this.endTimesAt.push(other.endTimesAt.at(row));
    this.statusCodes.push(other.statusCodes.at(row));
    return super.addFrom(other, row);
  }

  /** Gives at least one batch. Each ends once its payloads have reached `bytes`. */
  *slices(bytes: number): Generator<OtlpBatch, void, void> {
    if (this.totalSize <= bytes) return yield this;
    for (let row = 0; row < this.length;) {
      const slice = new OtlpBatch();
      for (let size = 0; size < bytes && row < this.length; row++) size += slice.payloadSize(slice.addFrom(this, row));
      yield slice;
    }
  }

  /** Where a span's fields end. */
  fieldsEnd(row: number): number {
    return this.bodyStarts.at(row) + this.bodySizes.at(row);
  }

  fields(row: number): Fields {
    return new Fields(this.sources[row]!, this.fieldsAt.at(row), this.fieldsEnd(row));
  }

  #addId(bytes: Buffer, at: number): void {
    this.ids.addHex(bytes, at, at === ABSENT ? at : at + SPAN_ID_BYTES);
  }
}
