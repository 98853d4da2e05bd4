import type { Origin, SpanBatch } from '../../bytes/span-batch.js';

export const DICTIONARY_BYTES = 64 * 1024;

const MAX_SAMPLES = 128;
const MAX_SAMPLE_BYTES = 4096;
/** Neighbours in a batch are alike, so the sample skips most of them. */
const SAMPLE_EVERY = 17;

/**
 * The header of a zstd dictionary (RFC 8878, section 5), without an id. It gives zstd its entropy tables, which it would
 * otherwise build for each small block, in half of its time. These are what `zstd --train -1 --maxdict=65536` chose for
 * spans in JSON. They can code any bytes.
 */
const HEADER = Buffer.from(
  'N6Qw7AAAAAAZEOgqwwEAAABRFqCkTHJgxZRSSiml9BY0FmMDAAAAgMQiY9iEsK3qAASggEAIGCARFQsiCRgLCAQD' +
    'BRiGw2AASAwWBQSBMCAUCBFEiJJJyIF0BgAAtDZRKCAMEIUCAAAACCIDABi3AAAAAAABAAAABAAAAAgAAAA=',
  'base64',
);

/** The header names offsets up to this one. */
const LEAST_CONTENT_BYTES = 8;

/** The payloads that a writer has seen in one round, for a dictionary. */
export class Sample {
  readonly #parts: Buffer[] = [HEADER, Buffer.alloc(LEAST_CONTENT_BYTES)];
  readonly #origins = new WeakSet<Origin>();
  #bytes = HEADER.length;
  #payloads = 0;
  #skip = 0;

  constructor(readonly round: string) {}

  /** Returns the dictionary once there is enough for one. */
  add(batch: SpanBatch, rows: readonly number[]): Buffer | undefined {
    for (const row of rows) {
      const origin = batch.origins[row]!;
      if (!this.#isWanted(origin)) continue;
      const payload = batch.payload(row);
      for (const piece of origin.pieces) this.#take(piece);
      this.#take(payload.subarray(origin.size));
      if (++this.#payloads === MAX_SAMPLES || this.#bytes >= DICTIONARY_BYTES) {
        return Buffer.concat(this.#parts).subarray(0, DICTIONARY_BYTES);
      }
    }
    return undefined;
  }

  /** A request gives one span of each origin, so that the sample has the resources of many senders. */
  #isWanted(origin: Origin): boolean {
    if (origin.size === 0) return this.#skip++ % SAMPLE_EVERY === 0;
    const isNew = !this.#origins.has(origin);
    this.#origins.add(origin);
    return isNew;
  }

  #take(bytes: Buffer): void {
    const part = bytes.subarray(-MAX_SAMPLE_BYTES);
    if (this.#parts.some((other) => other.equals(part))) return;
    this.#parts.push(Buffer.from(part));
    this.#bytes += part.length;
  }
}
