import { ByteWriter } from './byte-writer.js';
import { IntColumn } from './int-column.js';

const HEX_DIGITS = Buffer.from('0123456789abcdef');

/** Ids as UTF-8, back to back in one buffer. Each is known by its number, and an empty one stands for none. */
export class IdList {
  readonly #text = new ByteWriter(64);
  /** Where each id starts, and then where the last one ends. */
  readonly #offsets = new IntColumn();

  constructor() {
    this.#offsets.push(0);
  }

  get bytes(): Buffer {
    return this.#text.bytes;
  }

  addText(id: string): void {
    this.#text.text(id);
    this.#offsets.push(this.#text.length);
  }

  /** Adds the hex digits of these bytes. */
  addHex(source: Buffer, start: number, end: number): void {
    const text = this.#text;
    text.reserve(2 * (end - start));
    const { bytes } = text;
    let { length } = text;
    for (let at = start; at < end; at++) {
      bytes[length++] = HEX_DIGITS[source[at]! >> 4]!;
      bytes[length++] = HEX_DIGITS[source[at]! & 15]!;
    }
    this.#offsets.push((text.length = length));
  }

  addFrom(other: IdList, id: number): void {
    this.#text.copy(other.bytes, other.start(id), other.end(id));
    this.#offsets.push(this.#text.length);
  }

  start(id: number): number {
    return this.#offsets.at(id);
  }

  end(id: number): number {
    return this.#offsets.at(id + 1);
  }

  size(id: number): number {
    return this.end(id) - this.start(id);
  }

  text(id: number): string {
    return this.bytes.toString('utf8', this.start(id), this.end(id));
  }

  /** By their bytes, as Redis compares. */
  compare(a: number, b: number): number {
    const { bytes } = this;
    const startOfA = this.start(a);
    const startOfB = this.start(b);
    for (let at = 0, size = Math.min(this.size(a), this.size(b)); at < size; at++) {
      const difference = bytes[startOfA + at]! - bytes[startOfB + at]!;
      if (difference !== 0) return difference;
    }
    return this.size(a) - this.size(b);
  }

  /** Has 30 bits, so that V8 holds it as a small integer. */
  hash(id: number): number {
    const { bytes } = this;
    let hash = 0;
    for (let at = this.start(id), end = this.end(id); at < end; at++) hash = (Math.imul(hash, 31) + bytes[at]!) | 0;
    return hash & 0x3fffffff;
  }
}
