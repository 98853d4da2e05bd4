import { ByteWriter } from '../../bytes/byte-writer.js';
import { NO_ID, type SpanBatch } from '../../bytes/span-batch.js';
import { compareIds, digestSuffix, projectSuffix, writeStoredId } from './names.js';

/** How the rows of a batch are known in Redis. A row's stored id is its span id, and then any suffixes. */
export class StoredIds {
  /** By row, of the spans that share their id with a different one. */
  #digests: Map<number, string> | undefined;
  #lastProject: { id: string | number; suffix: Buffer } | undefined;

  constructor(
    readonly batch: SpanBatch,
    readonly isWholeTrace: boolean,
  ) {}

  /** A span that is its own parent has none. */
  parentOf(row: number): number {
    return this.#unlessOwn(row, this.batch.parentId(row));
  }

  /** The id of the span whose segment this one joins. A root has none, and a namesake joins the span with its id. */
  linkOf(row: number): number {
    const { batch } = this;
    if (this.hasDigest(row)) return batch.spanId(row);
    if (batch.isSegmentSpan[row]) return NO_ID;
    const segmentId = batch.segmentId(row);
    return segmentId === NO_ID ? this.parentOf(row) : this.#unlessOwn(row, segmentId);
  }

  addDigest(row: number): void {
    (this.#digests ??= new Map()).set(row, digestSuffix(this.batch.payload(row)));
  }

  hasDigest(row: number): boolean {
    return this.#digests?.has(row) ?? false;
  }

  /** By their stored ids, as Redis compares. */
  compare(a: number, b: number): number {
    const { batch } = this;
    return batch.ids.compare(batch.spanId(a), batch.spanId(b)) || compareIds(this.text(a), this.text(b));
  }

  text(row: number): string {
    const out = new ByteWriter(64);
    this.write(row, out);
    return out.written().toString();
  }

  write(row: number, out: ByteWriter): void {
    this.writePlain(this.batch.spanId(row), out);
    if (this.isWholeTrace) {
      const id = this.batch.traceOf[row]!.projectId;
      if (this.#lastProject?.id !== id) this.#lastProject = { id, suffix: Buffer.from(projectSuffix(String(id))) };
      out.copy(this.#lastProject.suffix);
    }
    if (this.#digests) out.text(this.#digests.get(row) ?? '');
  }

  /** Writes one of the batch's `ids`, without suffixes. */
  writePlain(id: number, out: ByteWriter): void {
    const { ids } = this.batch;
    writeStoredId(ids.bytes, ids.start(id), ids.end(id), out);
  }

  #unlessOwn(row: number, id: number): number {
    return id === NO_ID || this.batch.ids.compare(id, this.batch.spanId(row)) === 0 ? NO_ID : id;
  }
}
