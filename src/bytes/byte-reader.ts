/** Reads what Lua's `struct.pack` wrote. Numbers are big-endian, and text is UTF-8. */
export class ByteReader {
  at = 0;
  readonly #view: DataView;

  constructor(readonly bytes: Buffer) {
    this.#view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  get isAtEnd(): boolean {
    return this.at >= this.bytes.length;
  }

  byte(): number {
    return this.#view.getUint8(this.at++);
  }

  uint16(): number {
    return this.#view.getUint16((this.at += 2) - 2);
  }

  uint32(): number {
    return this.#view.getUint32((this.at += 4) - 4);
  }

  float64(): number {
    return this.#view.getFloat64((this.at += 8) - 8);
  }

  /** After its size in four bytes. */
  sizedText(): string {
    const size = this.uint32();
    return size === 0 ? '' : this.bytes.toString('utf8', this.at, (this.at += size));
  }
}
