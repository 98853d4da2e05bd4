/** Below this, a loop is quicker than a call into native code. */
const SHORT = 48;

/** Bytes written back to back. Growing replaces `bytes`, and leaves the former buffer as it was. */
export class ByteWriter {
  bytes: Buffer;
  /** Set it back to undo what was written since. */
  length = 0;

  /** Takes the size of its first buffer, or a buffer to write over. */
  constructor(space: number | Buffer = 256) {
    this.bytes = typeof space === 'number' ? Buffer.allocUnsafe(space) : space;
  }

  byte(value: number): void {
    this.reserve(1);
    this.bytes[this.length++] = value;
  }

  /** Big-endian. */
  uint16(value: number): void {
    this.reserve(2);
    this.length = this.bytes.writeUInt16BE(value, this.length);
  }

  /** Big-endian. */
  uint32(value: number): void {
    this.reserve(4);
    this.length = this.bytes.writeUInt32BE(value, this.length);
  }

  /** Big-endian. */
  float64(value: number): void {
    this.reserve(8);
    this.length = this.bytes.writeDoubleBE(value, this.length);
  }

  copy(source: Buffer, start = 0, end = source.length): void {
    const count = end - start;
    this.reserve(count);
    const { bytes, length } = this;
    if (count < SHORT) for (let at = 0; at < count; at++) bytes[length + at] = source[start + at]!;
    else if (count === source.length) bytes.set(source, length);
    else source.copy(bytes, length, start, end);
    this.length += count;
  }

  /** As UTF-8, in which a lone surrogate becomes U+FFFD. */
  text(text: string): void {
    if (text.length < SHORT) {
      this.reserve(text.length);
      const { bytes, length } = this;
      let at = 0;
      for (let code; at < text.length && (code = text.charCodeAt(at)) < 0x80; at++) bytes[length + at] = code;
      if (at === text.length) {
        this.length += at;
        return;
      }
    }
    if (this.length + 3 * text.length > this.bytes.length) this.reserve(Buffer.byteLength(text));
    this.length += this.bytes.write(text, this.length);
  }

  /** The next bytes, for the caller to fill and then add to `length`. */
  room(count: number): Buffer {
    this.reserve(count);
    return this.bytes.subarray(this.length, this.length + count);
  }

  reserve(count: number): void {
    if (this.length + count > this.bytes.length) this.grow(count);
  }

  protected grow(count: number): void {
    const larger = Buffer.allocUnsafe(2 * this.length + count);
    this.bytes.copy(larger, 0, 0, this.length);
    this.bytes = larger;
  }

  /** A view of what was written from `start` on. */
  written(start = 0): Buffer {
    return this.bytes.subarray(start, this.length);
  }
}
