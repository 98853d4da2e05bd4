import { ByteWriter } from '../../bytes/byte-writer.js';

export function varintSize(value: number): number {
  let size = 1;
  for (let rest = value; rest >= 0x80; rest = Math.floor(rest / 128)) size++;
  return size;
}

/** The bytes that a field with a one-byte tag takes to hold a value of this length. */
export function sizedFieldSize(length: number): number {
  return 1 + varintSize(length) + length;
}

/** Writes protobuf fields. Each method takes the field's whole tag. */
export class ProtobufWriter extends ByteWriter {
  integer(tag: number, value: number | bigint): void {
    this.#varint(tag);
    if (typeof value === 'number' && value >= 0) return this.#varint(value);
    let rest = BigInt.asUintN(64, BigInt(value));
    for (; rest >= 0x80n; rest >>= 7n) this.byte(Number(rest & 0x7fn) | 0x80);
    this.byte(Number(rest));
  }

  fixed32(tag: number, value: number): void {
    this.#varint(tag);
    this.reserve(4);
    this.length = this.bytes.writeUInt32LE(value, this.length);
  }

  fixed64(tag: number, value: bigint): void {
    this.#varint(tag);
    this.reserve(8);
    this.length = this.bytes.writeBigUInt64LE(value, this.length);
  }

  double(tag: number, value: number): void {
    this.#varint(tag);
    this.reserve(8);
    this.length = this.bytes.writeDoubleLE(value, this.length);
  }

  string(tag: number, text: string): void {
    const start = this.open(tag);
    this.text(text);
    this.close(start);
  }

  hex(tag: number, digits: string): void {
    this.header(tag, digits.length / 2);
    this.reserve(digits.length / 2);
    this.length += this.bytes.write(digits, this.length, 'hex');
  }

  sized(tag: number, source: Buffer, start = 0, end = source.length): void {
    this.header(tag, end - start);
    this.copy(source, start, end);
  }

  /** Begins a value whose length is known. */
  header(tag: number, length: number): void {
    if (tag < 0x80 && length < 0x80) {
      this.reserve(2);
      this.bytes[this.length++] = tag;
      this.bytes[this.length++] = length;
      return;
    }
    this.#varint(tag);
    this.#varint(length);
  }

  /** Begins a value whose length is not known yet. Hand the result to `close`. */
  open(tag: number): number {
    this.header(tag, 0);
    return this.length;
  }

  close(start: number): void {
    const length = this.length - start;
    if (length < 0x80) {
      this.bytes[start - 1] = length;
      return;
    }
    const shift = varintSize(length) - 1;
    this.reserve(shift);
    this.bytes.copyWithin(start + shift, start, this.length);
    this.length = start - 1;
    this.#varint(length);
    this.length += length;
  }

  #varint(value: number): void {
    let rest = value;
    for (; rest >= 0x80; rest = Math.floor(rest / 128)) this.byte((rest % 128) | 0x80);
    this.byte(rest);
  }
}
