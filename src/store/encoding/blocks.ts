// A block holds the payloads and parents of spans of one subtree from one batch:
//
//   encoding (1 byte) | dictionary id (6 bytes, if it has one) | size of the parents (2 bytes) | more | contents
//
// The contents, compressed unless the encoding says otherwise, are the payloads back to back, then the parents' stored
// ids with a space between them. A parent is cheap there, as most payloads hold its id too.
//
// If the encoding has the flag for origins, the contents start with those, and the payloads go without them. Only then
// is there more: the size of the contents (4 bytes), the number of pieces that the shard holds (1 byte), and their ids.
import { ByteWriter } from '../../bytes/byte-writer.js';
import { PiecedSpan } from '../../bytes/pieced-span.js';
import { NO_ID, NO_ORIGIN } from '../../bytes/span-batch.js';
import { compressBound, type Codec } from '../../bytes/zstd.js';
import { fromStoredId } from './names.js';
import { PIECE_ID_BYTES, readOrigins, sharedPiecesOf, writeOrigins } from './origins.js';
import type { StoredIds } from './stored-ids.js';

const RAW = 0;
const ZSTD = 1;
const ZSTD_WITH_DICTIONARY = 2;
const HAS_ORIGINS = 4;
const SPACE = 0x20;

export const DICTIONARY_ID_BYTES = 6;
export const MAX_BLOCK_SPANS = 64;
export const MAX_BLOCK_BYTES = 256 * 1024;
/** A larger block repeats itself enough: a dictionary would add a third to the time to compress it, and save little. */
const MAX_BYTES_FOR_DICTIONARY = 24 * 1024;
/** More than the parents and the list of origins can take. */
const MAX_EXTRA_BYTES = 32 * 1024;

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

/** Writes the blocks of one script call. */
export class BlockWriter {
  /** The pieces that the shard must hold for them, by id. */
  readonly sharedPieces = new Map<string, Buffer>();
  readonly #plain: Codec | null;
  readonly #dictionary: { id: Buffer; codec: Codec } | undefined;
  readonly #contents = new ByteWriter(scratch);

  constructor(plain: Codec | null, dictionary: Dictionary | undefined) {
    this.#plain = plain;
    this.#dictionary = dictionary && { id: Buffer.from(dictionary.id, 'hex'), codec: dictionary.codec };
  }

  write(ids: StoredIds, rows: readonly number[], out: ByteWriter): void {
    const { batch } = ids;
    const contents = this.#contents;
    contents.length = 0;
    const pieceIds = rows.some((row) => batch.origins[row] !== NO_ORIGIN) ? this.#writeOrigins(ids, rows) : undefined;
    for (const row of rows) batch.writeBody(row, contents);
    const parentsAt = contents.length;
    for (const row of rows) {
      const parent = ids.parentOf(row);
      if (parent !== NO_ID) ids.writePlain(parent, contents);
      contents.byte(SPACE);
    }
    const size = --contents.length;

    const dictionary = size > MAX_BYTES_FOR_DICTIONARY ? undefined : this.#dictionary;
    const codec = dictionary?.codec ?? this.#plain;
    out.byte((dictionary ? ZSTD_WITH_DICTIONARY : codec ? ZSTD : RAW) | (pieceIds ? HAS_ORIGINS : 0));
    if (dictionary) out.copy(dictionary.id);
    out.uint16(size - parentsAt);
    if (pieceIds) {
      out.uint32(size);
      out.byte(pieceIds.length);
      for (const id of pieceIds) out.copy(Buffer.from(id, 'hex'));
    }
    if (!codec) return out.copy(contents.bytes, 0, size);
    const written = codec.compress(contents.written(), out.room(compressBound(size)));
    out.length += written;
  }

  #writeOrigins({ batch }: StoredIds, rows: readonly number[]): string[] {
    const pieceIds: string[] = [];
    sharedPiecesOf(batch, rows)?.forEach((piece, id) => {
      this.sharedPieces.set(id, piece);
      pieceIds.push(id);
    });
    writeOrigins(batch, rows, pieceIds, this.#contents);
    return pieceIds;
  }
}

/** A block whose header has been read. */
export interface Block {
  isCompressed: boolean;
  dictionaryId: string | undefined;
  pieceIds: string[];
  parentBytes: number;
  /** Of the contents. Only a block with origins gives it. */
  size: number | undefined;
  body: Buffer;
}

/** Throws on damage. */
export function openBlock(bytes: Buffer, start = 0): Block {
  const encoding = bytes.readUInt8(start);
  const compression = encoding & ~HAS_ORIGINS;
  if (compression > ZSTD_WITH_DICTIONARY) throw new Error(`a block has the unknown encoding ${encoding}`);
  let at = start + 1;
  const nextId = (size: number): string => bytes.toString('hex', at, (at += size));
  const dictionaryId = compression === ZSTD_WITH_DICTIONARY ? nextId(DICTIONARY_ID_BYTES) : undefined;
  const parentBytes = bytes.readUInt16BE(at);
  at += 2;
  const pieceIds: string[] = [];
  let size: number | undefined;
  if (encoding & HAS_ORIGINS) {
    size = bytes.readUInt32BE(at);
    const count = bytes.readUInt8(at + 4);
    for (at += 5; pieceIds.length < count;) pieceIds.push(nextId(PIECE_ID_BYTES));
  }
  return { isCompressed: compression !== RAW, dictionaryId, pieceIds, parentBytes, size, body: bytes.subarray(at) };
}

/** Where the things are that blocks only name. Both throw if one is missing. */
export interface BlockSources {
  codecOf(block: Block): Codec;
  piece(id: string): Buffer;
}

/** Throws on damage. The spans have their stored ids, and all lie in one buffer. */
export function readBlock(block: Block, index: BlockIndex, sources: BlockSources, maxBytes: number): PiecedSpan[] {
  let payloadBytes = 0;
  for (let i = 2; i < index.length; i += 3) payloadBytes += index[i] as number;
  if (!(payloadBytes <= maxBytes)) throw new Error(`a block claims to hold ${payloadBytes} bytes`);
  const size = block.size ?? payloadBytes + block.parentBytes;
  if (size > payloadBytes + MAX_EXTRA_BYTES) throw mismatch();

  const contents = block.isCompressed ? sources.codecOf(block).decompress(block.body, size) : Buffer.from(block.body);
  const parentsAt = size - block.parentBytes;
  const parents = contents.toString('utf8', parentsAt).split(' ');
  if (contents.length !== size || 3 * parents.length !== index.length) throw mismatch();
  const shared = block.pieceIds.map((id) => sources.piece(id));
  const read = block.size === undefined ? undefined : readOrigins(contents, parents.length, shared);

  let at = read?.end ?? 0;
  const spans = parents.map((parent, i) => {
    const origin = read?.origins[i] ?? NO_ORIGIN;
    const bodySize = (index[3 * i + 2] as number) - origin.size;
    if (bodySize < 0) throw mismatch();
    const body = contents.subarray(at, (at += bodySize));
    return new PiecedSpan(
      index[3 * i] as string,
      fromStoredId(parent) || null,
      index[3 * i + 1] as number,
      origin,
      body,
    );
  });
  if (at !== parentsAt) throw mismatch();
  return spans;
}

function mismatch(): Error {
  return new Error('a block does not match its index');
}
