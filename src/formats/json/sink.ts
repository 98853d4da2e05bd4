import { ByteWriter } from '../../bytes/byte-writer.js';
import { markUnplain, viewOf, WORD_BYTES } from './words.js';

/** The longest escape, `\u0000`. */
const MAX_ESCAPE_BYTES = 6;
const ESCAPES = Array.from({ length: 0x80 }, (_, byte) => JSON.stringify(String.fromCharCode(byte)).slice(1, -1));

/** Fixed text, held as words, which are copied several times faster than bytes. */
export class Literal {
  readonly length: number;
  readonly words: Int32Array;

  constructor(text: string) {
    this.length = Buffer.byteLength(text);
    const padded = Buffer.alloc(this.length + WORD_BYTES);
    padded.write(text);
    const count = Math.ceil(this.length / WORD_BYTES);
    this.words = Int32Array.from({ length: count }, (_, index) => padded.readInt32LE(index * WORD_BYTES));
  }
}

/** Writes JSON as bytes. Joining it from strings costs twice as much, most of that in garbage. */
export class JsonSink extends ByteWriter {
  #view = viewOf(this.bytes);
  #source = this.bytes;
  #sourceView = this.#view;

  literal({ words, length }: Literal): void {
    this.reserve(length + WORD_BYTES);
    const view = this.#view;
    for (let index = 0, at = this.length; index < words.length; index++, at += WORD_BYTES) {
      view.setInt32(at, words[index]!, true);
    }
    this.length += length;
  }

  /** Copies valid UTF-8 as `JSON.stringify` has it between the quotes. */
  escaped(source: Buffer, start: number, end: number): void {
    this.reserve(end - start);
    if (source !== this.#source) [this.#source, this.#sourceView] = [source, viewOf(source)];
    const from = this.#sourceView;
    const view = this.#view;
    const shift = this.length - start;
    let at = start;
    for (let word; at + WORD_BYTES <= end && markUnplain((word = from.getInt32(at, true))) === 0; at += WORD_BYTES) {
      view.setInt32(at + shift, word, true);
    }
    let { bytes } = this;
    let length = at + shift;
    for (; at < end; at++) {
      const byte = source[at]!;
      if (byte >= 0x20 && byte !== 0x22 && byte !== 0x5c) {
        bytes[length++] = byte;
        continue;
      }
      this.length = length;
      this.reserve(MAX_ESCAPE_BYTES + end - at);
      this.text(ESCAPES[byte]!);
      ({ bytes, length } = this);
    }
    this.length = length;
  }

  textFrom(start: number, end = this.length): string {
    return this.bytes.toString('utf8', start, end);
  }

  protected override grow(count: number): void {
    super.grow(count);
    this.#view = viewOf(this.bytes);
  }
}
