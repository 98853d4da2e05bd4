// The origins of a block's spans. A block holds each piece of them once, or only names it if the shard holds it.
//
// For each span there is a byte with the number of its pieces, and a byte for each piece: its place among those that
// the block names and then those that came before, or 255 and then its size (4 bytes) and its bytes.
import { createHash } from 'node:crypto';
import type { ByteWriter } from '../../bytes/byte-writer.js';
import { type Origin, originOf, type SpanBatch } from '../../bytes/span-batch.js';

export const PIECE_ID_BYTES = 16;

/** A shard keeps a piece for much longer than a block, so it takes only one that would otherwise fill a lot of them. */
const SHARED_FROM = { pieceBytes: 4096, batchBytes: 1024 * 1024 };
const NEW_PIECE = 255;

const sharedIds = new WeakMap<Buffer, string>();

export function idOfPiece(piece: Buffer): string {
  return createHash('sha256').update(piece).digest().toString('hex', 0, PIECE_ID_BYTES);
}

/** Chooses the pieces of a batch that its blocks will only name. */
export function shareLargePieces({ origins }: SpanBatch): void {
  let totals: Map<Buffer, number> | undefined;
  for (const { pieces, size } of origins) {
    if (size < SHARED_FROM.pieceBytes) continue;
    for (const piece of pieces) (totals ??= new Map()).set(piece, (totals.get(piece) ?? 0) + piece.length);
  }
  for (const [piece, total] of totals ?? []) {
    if (piece.length >= SHARED_FROM.pieceBytes && total >= SHARED_FROM.batchBytes)
      sharedIds.set(piece, idOfPiece(piece));
  }
}

/** The pieces that a block of these rows names, by id. */
export function sharedPiecesOf({ origins }: SpanBatch, rows: readonly number[]): Map<string, Buffer> | undefined {
  let shared: Map<string, Buffer> | undefined;
  for (const row of rows) {
    if (origins[row]!.size < SHARED_FROM.pieceBytes) continue;
    for (const piece of origins[row]!.pieces) {
      const id = sharedIds.get(piece);
      if (id) (shared ??= new Map()).set(id, piece);
    }
  }
  return shared;
}

export function writeOrigins(
  { origins }: SpanBatch,
  rows: readonly number[],
  sharedPieceIds: readonly string[],
  out: ByteWriter,
): void {
  const known: (Buffer | string)[] = [...sharedPieceIds];
  for (const row of rows) {
    const { pieces } = origins[row]!;
    out.byte(pieces.length);
    for (const piece of pieces) {
      const place = known.indexOf((sharedPieceIds.length > 0 && sharedIds.get(piece)) || piece);
      out.byte(place < 0 ? NEW_PIECE : place);
      if (place >= 0) continue;
      known.push(piece);
      out.uint32(piece.length);
      out.copy(piece);
    }
  }
}

/** Throws on damage. `end` is where the origins end in the block's contents. */
export function readOrigins(contents: Buffer, spans: number, shared: Buffer[]): { origins: Origin[]; end: number } {
  const known = [...shared];
  let at = 0;
  function nextPiece(): Buffer {
    const place = contents.readUInt8(at++);
    if (place !== NEW_PIECE) return known[place] ?? fail();
    const start = at + 4;
    at = start + contents.readUInt32BE(at);
    return known[known.push(contents.subarray(start, at)) - 1]!;
  }

  const origins: Origin[] = [];
  while (origins.length < spans) {
    const pieces = new Array<Buffer>(contents.readUInt8(at++));
    for (let i = 0; i < pieces.length; i++) pieces[i] = nextPiece();
    const last = origins.at(-1);
    const isAsLast = last?.pieces.length === pieces.length && pieces.every((piece, i) => piece === last.pieces[i]);
    origins.push(isAsLast ? last : originOf(pieces));
  }
  return { origins, end: at };
}

function fail(): never {
  throw new Error('a block refers to a piece that it does not have');
}
