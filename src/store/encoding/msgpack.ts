import { Packr } from 'msgpackr';
import type { ByteWriter } from '../../bytes/byte-writer.js';

/** Plain MessagePack, without the extensions that Redis's cmsgpack cannot read. */
export const msgpack = new Packr({
  useRecords: false,
  variableMapSize: true,
  encodeUndefinedAsNil: true,
  int64AsType: 'number',
});

// The rest writes MessagePack piece by piece, for texts that exist only as bytes.
const SHORT_ARRAY = { mark: 0x90, most: 15 };
const SHORT_TEXT = { mark: 0xa0, most: 31 };
const [ARRAY_16, TEXT_8, TEXT_16, UINT_16, DOUBLE] = [0xdc, 0xd9, 0xda, 0xcd, 0xcb];

export function writeArrayHead(length: number, out: ByteWriter): void {
  if (length <= SHORT_ARRAY.most) return out.byte(SHORT_ARRAY.mark | length);
  out.byte(ARRAY_16);
  out.uint16(length);
}

export function writeNumber(value: number, out: ByteWriter): void {
  if (Object.is(value & 0xffff, value)) {
    out.byte(UINT_16);
    return out.uint16(value);
  }
  out.byte(DOUBLE);
  out.reserve(8);
  out.length = out.bytes.writeDoubleBE(value, out.length);
}

/** The caller writes less than 64 KiB of UTF-8, and hands the result to `endText`. */
export function beginText(out: ByteWriter): number {
  out.byte(SHORT_TEXT.mark);
  return out.length;
}

export function endText(start: number, out: ByteWriter): void {
  const size = out.length - start;
  if (size <= SHORT_TEXT.most) {
    out.bytes[start - 1] = SHORT_TEXT.mark | size;
    return;
  }
  const sizeBytes = size <= 0xff ? 1 : 2;
  out.reserve(sizeBytes);
  out.bytes.copyWithin(start + sizeBytes, start, out.length);
  out.bytes[start - 1] = sizeBytes === 1 ? TEXT_8 : TEXT_16;
  out.bytes.writeUIntBE(size, start, sizeBytes);
  out.length += sizeBytes;
}
