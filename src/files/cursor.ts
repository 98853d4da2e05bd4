import { messageOf } from '../errors.js';

const LINE_FEED = 0x0a;
const MIN_STORE_BYTES = 256 * 1024;
const SEARCH_WINDOW_BYTES = 16 * 1024;
const SEARCH_OVERLAP_BYTES = 1024;

/** A position in a stream of bytes, with lookahead. It holds only what was looked at and not yet taken. */
export class Cursor {
  /** Read from the stream and not yet taken. */
  bytes: Buffer = Buffer.alloc(0);
  /** The line of `bytes[0]`, from 1. */
  line = 1;
  /** The offset of `bytes[0]`, from 0. */
  offset = 0;
  /** Why the stream ended early. What came before the failure is still read. */
  failure: string | undefined;

  readonly #chunks: AsyncIterator<Buffer>;
  #store = Buffer.alloc(0);
  #stored = 0;

  constructor(source: AsyncIterable<Buffer>) {
    this.#chunks = source[Symbol.asyncIterator]();
  }

  /** Reads until `bytes` has `length` bytes. False when the stream ends first. */
  async fill(length: number): Promise<boolean> {
    while (this.bytes.length < length) {
      try {
        const next = await this.#chunks.next();
        if (next.done) return false;
        this.#append(next.value);
      } catch (error) {
        this.failure = messageOf(error);
        return false;
      }
    }
    return true;
  }

  /** Reads more. False at the end of the stream. */
  more(): Promise<boolean> {
    return this.fill(this.bytes.length + 1);
  }

  /** Moves on. The bytes returned are never overwritten. */
  take(length: number): Buffer {
    const taken = this.bytes.subarray(0, length);
    this.bytes = this.bytes.subarray(length);
    this.offset += taken.length;
    for (let at = taken.indexOf(LINE_FEED); at !== -1; at = taken.indexOf(LINE_FEED, at + 1)) this.line++;
    return taken;
  }

  /** Moves on by any distance, or to the end, without holding what it passes. False when the stream ends first. */
  async skip(length: number): Promise<boolean> {
    let left = length;
    while (left > 0 && (await this.fill(1))) left -= this.take(left).length;
    return left === 0;
  }

  /** Moves to the first match of a short pattern over Latin-1 text, or to the end. */
  async skipTo(pattern: RegExp): Promise<void> {
    for (;;) {
      const window = this.bytes.toString('latin1', 0, SEARCH_WINDOW_BYTES);
      const at = window.search(pattern);
      if (at !== -1) return void this.take(at);
      const sawAll = window.length === this.bytes.length;
      this.take(Math.max(window.length - SEARCH_OVERLAP_BYTES, 0));
      if (sawAll && !(await this.more())) return void this.take(this.bytes.length);
    }
  }

  #append(chunk: Buffer): void {
    const length = this.bytes.length + chunk.length;
    if (this.#stored + chunk.length > this.#store.length) {
      // Doubling keeps the copying linear for a record that spans many chunks.
      this.#store = Buffer.allocUnsafe(Math.max(this.bytes.length + length, MIN_STORE_BYTES));
      this.#stored = this.bytes.copy(this.#store);
    }
    this.#stored += chunk.copy(this.#store, this.#stored);
    this.bytes = this.#store.subarray(this.#stored - length, this.#stored);
  }
}
