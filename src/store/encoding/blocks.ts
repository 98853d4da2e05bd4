// A block holds the payloads and parents of spans of one subtree from one batch:
//
//   encoding (1 byte) | dictionary id (6 bytes, encoding 2 only) | size of the parents (2 bytes) | contents
//
// The contents, compressed unless the encoding is 0, are the payloads back to back, then the parents' stored ids
// with a space between them. A parent is cheap there, as most payloads hold its id too.
import type { SegmentSpan } from '../../types.js';
import type { ByteWriter } from '../../bytes/byte-writer.js';
import { fromStoredId, toStoredId } from './names.js';
import { compressBound, type Codec } from '../../bytes/zstd.js';

const RAW = 0;
const ZSTD = 1;
const ZSTD_WITH_DICTIONARY = 2;

export const DICTIONARY_ID_BYTES = 6;
export const MAX_BLOCK_SPANS = 64;
export const MAX_BLOCK_BYTES = 256 * 1024;
/** A larger block repeats itself enough: a dictionary would add a third to the time to compress it, and save little. */
const MAX_BYTES_FOR_DICTIONARY = 24 * 1024;

export interface BlockSpan {
  parentSpanId: string | null;
  payload: Uint8Array | string;
  bytes: number;
}

/** What a block's member says of its spans: `[stored id, end time, payload bytes, ...]`. */
export type BlockIndex = (string | number)[];

export interface Dictionary {
  /** In hex: the start of the SHA-256 of its bytes. */
  id: string;
  codec: Codec;
  /** The dictionary itself, compressed, as Redis keeps it. */
  stored: Buffer;
}

/** Writing is synchronous, so all writers share this space unless a block needs more. */
const scratch = Buffer.allocUnsafeSlow(2 * MAX_BLOCK_BYTES);

interface Encoding {
  header: Buffer;
  codec: Codec | null;
}

export class BlockWriter {
  readonly #large: Encoding;
  readonly #small: Encoding;

  constructor(plain: Codec | null, dictionary: Dictionary | undefined) {
    this.#large = { header: Buffer.of(plain ? ZSTD : RAW), codec: plain };
    this.#small = dictionary
      ? { header: Buffer.of(ZSTD_WITH_DICTIONARY, ...Buffer.from(dictionary.id, 'hex')), codec: dictionary.codec }
      : this.#large;
  }

  write(spans: readonly BlockSpan[], output: ByteWriter): void {
    const parents = spans.map(({ parentSpanId }) => toStoredId(parentSpanId ?? '')).join(' ');
    const mostBytes = spans.reduce((total, { bytes }) => total + bytes, 3 * parents.length);
    const space = mostBytes <= scratch.length ? scratch : Buffer.allocUnsafe(mostBytes);

    let offset = 0;
    for (const { payload, bytes } of spans) {
      // A string with as many bytes as characters is ASCII, and copies faster as Latin-1.
      if (typeof payload === 'string') space.write(payload, offset, bytes === payload.length ? 'latin1' : 'utf8');
      else space.set(payload, offset);
      offset += bytes;
    }
    const parentBytes = space.write(parents, offset);
    const contents = space.subarray(0, offset + parentBytes);

    const { header, codec } = contents.length > MAX_BYTES_FOR_DICTIONARY ? this.#large : this.#small;
    output.copy(header);
    output.uint16(parentBytes);
    if (!codec) return output.copy(contents);
    const written = codec.compress(contents, output.room(compressBound(contents.length)));
    output.length += written;
  }
}

export function isCompressed(block: Buffer): boolean {
  return block[0] === ZSTD || block[0] === ZSTD_WITH_DICTIONARY;
}

export function dictionaryIdOf(block: Buffer): string | undefined {
  return block[0] === ZSTD_WITH_DICTIONARY ? block.toString('hex', 1, 1 + DICTIONARY_ID_BYTES) : undefined;
}

/** Throws on damage. The spans have their stored ids, and their payloads are views of one buffer. */
export function readBlock(block: Buffer, index: BlockIndex, codec: Codec | null, maxBytes: number): SegmentSpan[] {
  if (block[0] !== RAW && !isCompressed(block)) throw new Error(`a block has the unknown encoding ${block[0]}`);
  let payloadBytes = 0;
  for (let i = 2; i < index.length; i += 3) payloadBytes += index[i] as number;
  if (!(payloadBytes <= maxBytes)) throw new Error(`a block claims to hold ${payloadBytes} bytes`);

  const sizeAt = block[0] === ZSTD_WITH_DICTIONARY ? 1 + DICTIONARY_ID_BYTES : 1;
  const size = payloadBytes + block.readUInt16BE(sizeAt);
  const body = block.subarray(sizeAt + 2);
  const contents = block[0] === RAW ? Buffer.from(body) : codec!.decompress(body, size);
  const parents = contents.toString('utf8', payloadBytes).split(' ');
  if (contents.length !== size || 3 * parents.length !== index.length) {
    throw new Error('a block does not match its index');
  }

  let offset = 0;
  return parents.map((parent, i) => ({
    spanId: index[3 * i] as string,
    parentSpanId: fromStoredId(parent) || null,
    endTimestampPrecise: index[3 * i + 1] as number,
    payload: contents.subarray(offset, (offset += index[3 * i + 2] as number)),
  }));
}
