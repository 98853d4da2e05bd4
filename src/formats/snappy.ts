// Snappy comes as one bare block, or as a stream of checksummed chunks. The library inflates blocks.
import type * as Snappy from 'snappy';
import { importDecoder } from '../bytes/native.js';
import { InvalidInputError } from '../errors.js';

/** Hears how large the result will be, before that much is inflated. It throws to refuse. */
export type SizeCheck = (bytes: number) => void;

const STREAM_START = Buffer.from('\xff\x06\x00\x00sNaPpY', 'latin1');
const COMPRESSED = 0;
const STORED = 1;
const FIRST_SKIPPABLE = 0x80;
/** Writers fill chunks of 64 KiB. Millions of tiny ones would cost seconds. */
const MAX_CHUNKS = 65_536;

const CRC_TABLE = Int32Array.from({ length: 256 }, (_, crc) => {
  for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0x82f63b78 : 0);
  return crc;
});

/** Takes either form, since the Collector has sent both under the name "snappy". */
export async function inflateSnappy(bytes: Buffer, checkSize: SizeCheck): Promise<Buffer> {
  const { uncompressSync } = await importDecoder<typeof Snappy>('snappy');
  let size = 0;
  const inflateBlock = (block: Buffer): Buffer => {
    checkSize((size += declaredSize(block)));
    return uncompressSync(block) as Buffer;
  };
  if (!bytes.subarray(0, STREAM_START.length).equals(STREAM_START)) return inflateBlock(bytes);

  const pieces: Buffer[] = [];
  for (const { type, content } of chunksOf(bytes)) {
    if (type >= FIRST_SKIPPABLE) continue;
    if (type > STORED || content.length < 4) throw new InvalidInputError('a chunk is of no known kind');
    const data = content.subarray(4);
    if (type === STORED) checkSize((size += data.length));
    const piece = type === COMPRESSED ? inflateBlock(data) : data;
    if (checksumOf(piece) !== content.readUInt32LE()) throw new InvalidInputError("a chunk's checksum is wrong");
    pieces.push(piece);
  }
  return Buffer.concat(pieces);
}

function* chunksOf(stream: Buffer): Generator<{ type: number; content: Buffer }> {
  for (let at = 0, count = 0; at < stream.length; count++) {
    if (count === MAX_CHUNKS) throw new InvalidInputError(`it has more than ${MAX_CHUNKS} chunks`);
    const start = at + 4;
    const end = start > stream.length ? Infinity : start + stream.readUIntLE(at + 1, 3);
    if (end > stream.length) throw new InvalidInputError('it ends inside a chunk');
    yield { type: stream[at]!, content: stream.subarray(start, end) };
    at = end;
  }
}

/** A block starts with its inflated size, seven bits to a byte. */
function declaredSize(block: Buffer): number {
  let size = 0;
  for (const [index, byte] of block.subarray(0, 5).entries()) {
    size += (byte & 0x7f) * 128 ** index;
    if (byte < 0x80) return size;
  }
  throw new InvalidInputError('a block does not start with its size');
}

/** CRC-32C, rotated and offset as the format asks. */
function checksumOf(bytes: Buffer): number {
  let crc = -1;
  for (let at = 0; at < bytes.length; at++) crc = CRC_TABLE[(crc ^ bytes[at]!) & 0xff]! ^ (crc >>> 8);
  crc = ~crc;
  return (((crc >>> 15) | (crc << 17)) + 0xa282ead8) >>> 0;
}
