import { NO_ID, type SpanBatch } from '../bytes/span-batch.js';
import { DetailsReader } from './details-reader.js';
import { viewOf } from './json/words.js';
import { OtlpBatch, type OtlpOrigin } from './otlp/batch.js';
import { OriginDetails, OtlpDetails } from './otlp/details.js';
import { ABSENT } from './otlp/span.js';
import type { SpanDetails } from './span-details.js';

/** What it gives holds until the next call. */
export type RowReader = (row: number) => SpanDetails;

export function detailsOfRows(batch: SpanBatch): RowReader {
  if (batch instanceof OtlpBatch) {
    const details = new OtlpRowDetails(batch);
    return (row) => details.moveToRow(row);
  }
  const { ids } = batch;
  const reader = new DetailsReader();
  return (row) => {
    const parent = batch.parentId(row);
    const span = {
      spanId: ids.text(batch.spanId(row)),
      parentSpanId: parent === NO_ID ? null : ids.text(parent),
      endTimestampPrecise: batch.endTimes[row]!,
      payload: batch.payload(row),
    };
    return reader.read(span, batch.traceOf[row]!.traceId);
  };
}

/** Moves over the rows of a batch, and answers from what the reader has found where it can. */
class OtlpRowDetails extends OtlpDetails {
  readonly #batch: OtlpBatch;
  readonly #origins = new Map<OtlpOrigin, OriginDetails>();
  /** By resource, its first origin. */
  readonly #resources = new Map<Buffer, OriginDetails>();
  #row = 0;
  #view: DataView | undefined;
  #viewed: Buffer | undefined;

  constructor(batch: OtlpBatch) {
    super(batch.sources[0]!, 0, 0, new OriginDetails(batch.origins[0]!));
    this.#batch = batch;
  }

  moveToRow(row: number): this {
    const batch = this.#batch;
    const origin = batch.origins[(this.#row = row)]!;
    const details = this.#origins.get(origin) ?? this.#open(origin);
    this.moveTo(batch.sources[row]!, batch.fieldsAt.at(row), batch.fieldsEnd(row), details);
    return this;
  }

  override get traceId(): string {
    return this.#batch.traceOf[this.#row]!.traceId;
  }

  override get startNs(): bigint {
    return this.#timeAt(this.#batch.startTimesAt.at(this.#row));
  }

  override get endNs(): bigint {
    return this.#timeAt(this.#batch.endTimesAt.at(this.#row));
  }

  override get statusCode(): number {
    return this.#batch.statusCodes.at(this.#row);
  }

  #timeAt(at: number): bigint {
    if (at === ABSENT) return 0n;
    const bytes = this.#batch.sources[this.#row]!;
    if (bytes !== this.#viewed) this.#view = viewOf((this.#viewed = bytes));
    return this.#view!.getBigUint64(at, true);
  }

  #open(origin: OtlpOrigin): OriginDetails {
    const first = this.#resources.get(origin.resource);
    const details = new OriginDetails(origin, first);
    if (!first) this.#resources.set(origin.resource, details);
    this.#origins.set(origin, details);
    return details;
  }
}
