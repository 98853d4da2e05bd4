export const VARINT = 0;
export const FIXED64 = 1;
export const SIZED = 2;
export const FIXED32 = 5;

export const MAX_VARINT_BYTES = 10;
/** A tag or a length has 32 bits. */
const MAX_SHORT_VARINT_BYTES = 5;
/** Seven bits each, within the 53 of a double. */
const SAFE_VARINT_BYTES = 7;
const OVERRUN = 'a field is longer than the bytes that are left';

export function tagOf(fieldNumber: number, wireType: number): number {
  return fieldNumber * 8 + wireType;
}

/** Walks the fields of one protobuf message without copying. It never reads past the message, and never throws. */
export class Fields {
  /** The current field's number and wire type. */
  tag = 0;
  /** Where the current field begins, with its tag. */
  tagStart = 0;
  /** Where its value begins, after any length. */
  start = 0;
  /** Where its value ends, and the next field begins. */
  end = 0;
  /** Why `next` stopped before the end of the message. */
  fault: string | undefined = undefined;

  /** Where the message ends. */
  limit = 0;

  constructor(
    public bytes: Buffer,
    from = 0,
    limit = bytes.length,
  ) {
    this.end = from | 0;
    this.limit = limit | 0;
  }

  /** Starts on another message, so that one object can walk many. */
  reset(bytes: Buffer, from: number, limit: number): this {
    this.bytes = bytes;
    this.end = from | 0;
    this.limit = limit | 0;
    this.fault = undefined;
    return this;
  }

  /** Moves to the next field, and tells if there is one. */
  next(): boolean {
    const { bytes, end: at, limit } = this;
    if (at + 1 >= limit) return at < limit && this.#nextOfAnyShape();
    // Most fields have a tag of one byte, and then a length or a number of one byte, or a time.
    const tag = bytes[at]!;
    const next = bytes[at + 1]!;
    const type = tag < 8 ? -1 : tag & 0x87;
    let start = at + 1;
    let end = limit + 1;
    if (type === SIZED && next < 0x80) end = ++start + next;
    else if (type === FIXED64) end = start + 8;
    else if (type === VARINT && next < 0x80) end = start + 1;
    if (end > limit) return this.#nextOfAnyShape();
    this.tag = tag;
    this.tagStart = at;
    this.start = start;
    this.end = end;
    return true;
  }

  /** Moves to the next field with this tag. */
  seek(tag: number): boolean {
    while (this.next()) if (this.tag === tag) return true;
    return false;
  }

  /** The fields of the current value. */
  inner(): Fields {
    return new Fields(this.bytes, this.start, this.end);
  }

  /** The fields that are still to come, to be walked apart from these. */
  rest(): Fields {
    return new Fields(this.bytes, this.end, this.limit);
  }

  value(): Buffer {
    return this.bytes.subarray(this.start, this.end);
  }

  text(): string {
    return this.bytes.toString('utf8', this.start, this.end);
  }

  uint32(): number {
    return varintIn(this.bytes, this.start, Math.min(this.end, this.start + MAX_SHORT_VARINT_BYTES)) >>> 0;
  }

  /** A bigint only where a double would round it. */
  int64(): number | bigint {
    const { bytes, start, end } = this;
    if (end - start <= SAFE_VARINT_BYTES) return varintIn(bytes, start, end);
    const middle = start + SAFE_VARINT_BYTES;
    const high = BigInt(varintIn(bytes, middle, end)) << BigInt(7 * SAFE_VARINT_BYTES);
    const value = BigInt.asIntN(64, high + BigInt(varintIn(bytes, start, middle)));
    return Number.isSafeInteger(Number(value)) ? Number(value) : value;
  }

  #nextOfAnyShape(): boolean {
    const { bytes, end: tagStart } = this;
    let start = this.#endOfVarint(tagStart, MAX_SHORT_VARINT_BYTES);
    if (start < 0) return false;
    const tag = varintIn(bytes, tagStart, start);
    if (tag < 8 || tag > 0xffffffff) return this.#stop('a field has a number that protobuf does not allow');

    let end: number;
    switch (tag & 7) {
      case VARINT:
        end = this.#endOfVarint(start, MAX_VARINT_BYTES);
        if (end < 0) return false;
        break;
      case FIXED64:
        end = start + 8;
        break;
      case FIXED32:
        end = start + 4;
        break;
      case SIZED: {
        const lengthStart = start;
        start = this.#endOfVarint(start, MAX_SHORT_VARINT_BYTES);
        if (start < 0) return false;
        end = start + varintIn(bytes, lengthStart, start);
        break;
      }
      default:
        // 3 and 4 are proto2's groups, which no version of OTLP can have.
        return this.#stop(`a field has the wire type ${tag & 7}`);
    }
    if (end > this.limit) return this.#stop(OVERRUN);
    // As integers, or V8 would hold these fields as boxed doubles.
    this.tag = tag | 0;
    this.tagStart = tagStart;
    this.start = start;
    this.end = end | 0;
    return true;
  }

  /** Gives -1 at a fault. */
  #endOfVarint(from: number, maxBytes: number): number {
    const last = Math.min(from + maxBytes, this.limit);
    for (let at = from; at < last; at++) if (this.bytes[at]! < 0x80) return at + 1;
    this.#stop(last === from + maxBytes ? 'a number has too many bytes' : OVERRUN);
    return -1;
  }

  #stop(fault: string): false {
    this.fault = fault;
    return false;
  }
}

function varintIn(bytes: Buffer, start: number, end: number): number {
  let value = 0;
  for (let at = end - 1; at >= start; at--) value = value * 128 + (bytes[at]! & 0x7f);
  return value;
}
