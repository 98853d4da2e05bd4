import type { SegmentReader } from '../../store/scripts/segment-reader.js';
import type { Store } from '../../store/store.js';
import { readTrace } from '../inspect/inspection.js';
import type { Plan } from './plans.js';

interface HeldTrace {
  name: string;
  /** By span id. */
  payloads: Map<string, Buffer[]>;
  hasEvicted: boolean;
}

/** A batch that is sent again meets the same trace in call after call. */
const KEEP_READING_MS = 1000;

/** Under `dedupeBy: 'payload'`, compares spans whose id Redis knows with those that it holds. */
export class HeldSpans {
  readonly #store: Store;
  readonly #reader: SegmentReader;
  #latest: HeldTrace | undefined;

  constructor(store: Store, reader: SegmentReader) {
    this.#store = store;
    this.#reader = reader;
  }

  /** Gives the test of whether a row of this plan is no duplicate after all. */
  async compareWith({ name, ids, subtrees }: Plan): Promise<(row: number) => boolean> {
    const idOf = (row: number): string => ids.batch.ids.text(ids.batch.spanId(row));
    const latest = this.#latest;
    const isEnough =
      latest?.name === name && subtrees.every(({ rows }) => rows.every((row) => latest.payloads.has(idOf(row))));
    const { payloads, hasEvicted } = isEnough ? latest : await this.#read(name);
    // A span that has left cannot be compared. Where its id was meant to be remembered, a copy counts as a duplicate.
    const isRemembered = hasEvicted || this.#store.options.lateSpanWindowMs > 0;
    return (row) =>
      payloads.get(idOf(row))?.every((payload) => !payload.equals(ids.batch.payload(row))) ??
      (ids.hasDigest(row) || !isRemembered);
  }

  async #read(name: string): Promise<HeldTrace> {
    const { segments } = await readTrace(this.#store, this.#reader, name);
    const payloads = new Map<string, Buffer[]>();
    for (const { spanId, payload } of segments.flatMap(({ spans }) => spans)) {
      if (!payloads.get(spanId)?.push(payload)) payloads.set(spanId, [payload]);
    }
    if (!this.#latest) setTimeout(() => (this.#latest = undefined), KEEP_READING_MS).unref();
    return (this.#latest = { name, payloads, hasEvicted: segments.some(({ droppedSpans }) => droppedSpans > 0) });
  }
}
