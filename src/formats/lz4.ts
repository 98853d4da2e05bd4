import type * as Lz4 from 'lz4-napi';
import { importDecoder } from '../bytes/native.js';
import { InvalidInputError } from '../errors.js';
import type { SizeCheck } from './snappy.js';

const MAGIC = 0x184d2204;
const HAS_BLOCK_CHECKSUMS = 0x10;
const HAS_CONTENT_SIZE = 0x08;
const HAS_CONTENT_CHECKSUM = 0x04;
const IS_STORED = 0x80000000;
/** No byte of a block stands for more bytes than this. */
const MAX_RATIO = 255;

/** Inflates one LZ4 frame. The result can be one block, at most 4 MiB, larger than `checkSize` was told. */
export async function inflateLz4(frame: Buffer, checkSize: SizeCheck): Promise<Buffer> {
  checkSize(sizeBeforeLastBlock(frame));
  return (await importDecoder<typeof Lz4>('lz4-napi')).decompressFrame(frame);
}

/** The library takes no limit, and a frame need not state its size. But writers fill every block except the last. */
function sizeBeforeLastBlock(frame: Buffer): number {
  const wordAt = (at: number): number => {
    if (at + 4 > frame.length) throw new InvalidInputError('the frame is cut short');
    return frame.readUInt32LE(at);
  };
  if (wordAt(0) !== MAGIC) throw new InvalidInputError('it does not start as an LZ4 frame');
  const descriptor = wordAt(4);
  const maxBlockBytes = 256 * 4 ** ((descriptor >> 12) & 7);

  let at = descriptor & HAS_CONTENT_SIZE ? 15 : 7;
  let size = 0;
  let lastSize = 0;
  for (let header = wordAt(at); header !== 0; header = wordAt(at)) {
    const length = header % IS_STORED;
    size += lastSize;
    lastSize = header >= IS_STORED ? length : Math.min(length * MAX_RATIO, maxBlockBytes);
    at += 4 + length + (descriptor & HAS_BLOCK_CHECKSUMS ? 4 : 0);
  }
  const end = at + 4 + (descriptor & HAS_CONTENT_CHECKSUM ? 4 : 0);
  if (end !== frame.length) throw new InvalidInputError('it is not exactly one whole frame');
  return size;
}
