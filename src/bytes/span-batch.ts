import type { Span } from '../types.js';
import { ByteWriter } from './byte-writer.js';
import { IdList } from './id-list.js';
import { IntColumn } from './int-column.js';

/** The start that many payloads have in common, such as a resource and a scope. Origins share equal pieces. */
export interface Origin {
  pieces: readonly Buffer[];
  size: number;
}

/** Rows of one project and trace. A batch may have several of these for the same two. */
export interface BatchTrace {
  projectId: string | number;
  traceId: string;
  rows: number[];
}

export const NO_ORIGIN: Origin = { pieces: [], size: 0 };
export const NO_ID = -1;
export const NO_ROW = -1;

const IDS_PER_ROW = 3;

export function originOf(pieces: readonly Buffer[]): Origin {
  return { pieces, size: pieces.reduce((size, { length }) => size + length, 0) };
}

/**
 * Spans in columns, on their way from a reader to Redis. A span is a row's number. Its payload is its origin followed
 * by its body, which stays where the reader found it.
 */
export class SpanBatch {
  /** Only rows that one of these lists are stored. */
  traces: BatchTrace[] = [];
  /** For each row: its own id, its parent's and its segment's. */
  readonly ids = new IdList();
  readonly traceOf: BatchTrace[] = [];
  readonly isSegmentSpan: boolean[] = [];
  /** Unix seconds with a fraction. */
  readonly endTimes: number[] = [];
  readonly origins: Origin[] = [];
  /** What holds each body. A string is the whole body. */
  readonly sources: (Buffer | string)[] = [];
  readonly bodyStarts = new IntColumn();
  /** In bytes, for a string too. */
  readonly bodySizes = new IntColumn();
  /** Spans that cannot be buffered but name their trace, and so may still bear on its sampling. */
  rejected: this | undefined;
  /** For whoever reads the payloads. In a WeakMap, it would keep the batch and its request until a full collection. */
  reader: unknown;

  get length(): number {
    return this.traceOf.length;
  }

  /** Of all the payloads, as if each had its own copy of its origin. */
  get totalSize(): number {
    return this.origins.reduce((size, _, row) => size + this.payloadSize(row), 0);
  }

  rejectedBatch(): this {
    return (this.rejected ??= new (this.constructor as new () => this)());
  }

  addTrace(projectId: string | number, traceId: string): BatchTrace {
    const trace = { projectId, traceId, rows: [] };
    this.traces.push(trace);
    return trace;
  }

  /** Begins a row. The caller goes on to add its three ids to `ids`, and its payload. */
  addRow(trace: BatchTrace, isSegmentSpan: boolean, endTime: number): number {
    const row = this.traceOf.push(trace) - 1;
    trace.rows.push(row);
    this.isSegmentSpan.push(isSegmentSpan);
    this.endTimes.push(endTime);
    return row;
  }

  addPayload(origin: Origin, source: Buffer | string, bodyStart: number, bodySize: number): void {
    this.origins.push(origin);
    this.sources.push(source);
    this.bodyStarts.push(bodyStart);
    this.bodySizes.push(bodySize);
  }

  /** Takes a valid span, and the bytes of its payload. */
  addSpan(span: Span, size: number): number {
    const { projectId, traceId, spanId, parentSpanId, segmentId, payload } = span;
    this.addRow(this.#lastOrNewTrace(projectId, traceId), span.isSegmentSpan ?? false, span.endTimestampPrecise);
    this.ids.addText(spanId);
    this.ids.addText(parentSpanId ?? '');
    this.ids.addText(segmentId ?? '');
    this.addPayload(NO_ORIGIN, toSource(payload), 0, size);
    return this.length - 1;
  }

  /** Copies a row of another batch, less its bytes. */
  addFrom(other: this, row: number): number {
    const { projectId, traceId } = other.traceOf[row]!;
    this.addRow(this.#lastOrNewTrace(projectId, traceId), other.isSegmentSpan[row]!, other.endTimes[row]!);
    for (let id = other.spanId(row); id < other.spanId(row + 1); id++) this.ids.addFrom(other.ids, id);
    this.addPayload(other.origins[row]!, other.sources[row]!, other.bodyStarts.at(row), other.bodySizes.at(row));
    return this.length - 1;
  }

  // These three give a number in `ids`.
  spanId(row: number): number {
    return IDS_PER_ROW * row;
  }

  parentId(row: number): number {
    return this.#unlessEmpty(IDS_PER_ROW * row + 1);
  }

  segmentId(row: number): number {
    return this.#unlessEmpty(IDS_PER_ROW * row + 2);
  }

  payloadSize(row: number): number {
    return this.origins[row]!.size + this.bodySizes.at(row);
  }

  sizeOf(rows: readonly number[]): number {
    let size = 0;
    for (const row of rows) size += this.payloadSize(row);
    return size;
  }

  /** A view where the payload lies in one piece, and otherwise a copy. */
  payload(row: number): Buffer {
    const source = this.sources[row]!;
    const isWhole =
      typeof source !== 'string' && source.length === this.payloadSize(row) && this.origins[row] === NO_ORIGIN;
    return isWhole ? source : this.writePayload(row, new ByteWriter(this.payloadSize(row)));
  }

  writeBody(row: number, out: ByteWriter): void {
    const source = this.sources[row]!;
    const start = this.bodyStarts.at(row);
    const size = this.bodySizes.at(row);
    if (typeof source !== 'string') return out.copy(source, start, start + size);
    out.reserve(size);
    // A string with as many bytes as characters is ASCII, and copies faster as Latin-1.
    out.length += out.bytes.write(source, out.length, size === source.length ? 'latin1' : 'utf8');
  }

  /** Gives a view of what it wrote. */
  writePayload(row: number, out: ByteWriter): Buffer {
    const start = out.length;
    for (const piece of this.origins[row]!.pieces) out.copy(piece);
    this.writeBody(row, out);
    return out.written(start);
  }

  #unlessEmpty(id: number): number {
    return this.ids.size(id) === 0 ? NO_ID : id;
  }

  #lastOrNewTrace(projectId: string | number, traceId: string): BatchTrace {
    const last = this.traces.at(-1);
    return last?.traceId === traceId && last.projectId === projectId ? last : this.addTrace(projectId, traceId);
  }
}

function toSource(payload: Uint8Array | string): Buffer | string {
  if (typeof payload === 'string' || Buffer.isBuffer(payload)) return payload;
  return Buffer.from(payload.buffer, payload.byteOffset, payload.length);
}
