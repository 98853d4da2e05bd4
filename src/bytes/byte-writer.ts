/** Writing is synchronous, so all writers start in this space. */
const scratch = Buffer.allocUnsafeSlow(1024 * 1024);

/** Pieces of bytes, written back to back. Only one writer is in use at a time. */
export class ByteWriter {
  #buffer: Buffer = scratch;
  readonly #ends: number[] = [];
  length = 0;

  text(text: string): void {
    this.#reserve(3 * text.length);
    this.length += this.#buffer.write(text, this.length);
  }

  uint16(value: number): void {
    this.#reserve(2);
    this.length = this.#buffer.writeUInt16BE(value, this.length);
  }

  endPiece(): void {
    this.#ends.push(this.length);
  }

  bytes(bytes: Uint8Array): void {
    this.#reserve(bytes.length);
    this.#buffer.set(bytes, this.length);
    this.length += bytes.length;
  }

  /** The next bytes, for the caller to fill and then add to `length`. */
  room(bytes: number): Buffer {
    this.#reserve(bytes);
    return this.#buffer.subarray(this.length, this.length + bytes);
  }

  finish(): Buffer[] {
    const written = this.#buffer === scratch ? Buffer.from(scratch.subarray(0, this.length)) : this.#buffer;
    return this.#ends.map((end, i) => written.subarray(this.#ends[i - 1] ?? 0, end));
  }

  #reserve(bytes: number): void {
    if (this.length + bytes <= this.#buffer.length) return;
    const larger = Buffer.allocUnsafe(2 * this.length + bytes);
    this.#buffer.copy(larger, 0, 0, this.length);
    this.#buffer = larger;
  }
}
