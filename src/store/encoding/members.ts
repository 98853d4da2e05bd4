// The members of a segment's sorted set; lua/lib/members.lua lists their four forms. Each starts with a stored id and
// a space, so members with equal scores sort as their ids do.
import { type Block, type BlockIndex, type BlockWriter, openBlock } from './blocks.js';
import type { ByteWriter } from '../../bytes/byte-writer.js';
import { beginText, endText, msgpack, writeArrayHead, writeNumber } from './msgpack.js';
import type { StoredIds } from './stored-ids.js';

const SPACE = 0x20;
const OWN_BLOCK = 0x3a;
const SHARED_BLOCK = 0x2a;
const ZERO = 0x30;

export interface Member {
  /** Absent on a span whose block another member carries. */
  block: Block | undefined;
  index: BlockIndex;
  /** The cap may have taken some of the block's spans. Those that remain have members of their own. */
  isCarrier: boolean;
  /** For a span of an opened bundle, its `keyOf`. */
  survivor: string | undefined;
}

/** An id that was evicted and forgotten may come again, so the end time tells which of its blocks is meant. */
export function keyOf(storedId: string, endTimestampPrecise: number): string {
  return `${storedId} ${endTimestampPrecise}`;
}

/** Writes one member for the spans of a block, which are in the order of eviction. Its score is the first one's end. */
export function writeMember(ids: StoredIds, rows: readonly number[], blocks: BlockWriter, out: ByteWriter): void {
  ids.write(rows[0]!, out);
  out.byte(SPACE);
  if (rows.length === 1) {
    out.text(`${ids.batch.payloadSize(rows[0]!)}`);
    out.byte(OWN_BLOCK);
  } else {
    out.byte(SHARED_BLOCK);
    writeIndex(ids, rows, out);
  }
  blocks.write(ids, rows, out);
}

function writeIndex(ids: StoredIds, rows: readonly number[], out: ByteWriter): void {
  out.uint16(0);
  const start = out.length;
  writeArrayHead(3 * rows.length, out);
  for (const row of rows) {
    const textAt = beginText(out);
    ids.write(row, out);
    endText(textAt, out);
    writeNumber(ids.batch.endTimes[row]!, out);
    writeNumber(ids.batch.payloadSize(row), out);
  }
  out.bytes.writeUInt16BE(out.length - start, start - 2);
}

/** Throws on damage. */
export function readMember(member: Buffer, score: Buffer): Member {
  const spaceAt = member.indexOf(SPACE);
  let markAt = spaceAt + 1;
  let bytes = 0;
  for (; member[markAt]! >= ZERO && member[markAt]! <= ZERO + 9; markAt++) bytes = 10 * bytes + member[markAt]! - ZERO;
  const hasSize = markAt > spaceAt + 1;
  const storedId = hasSize ? member.toString('utf8', 0, spaceAt) : '';
  const end = hasSize ? Number(score.toString('latin1')) : 0;

  if (spaceAt > 0 && member[markAt] === SHARED_BLOCK) {
    const blockAt = markAt + 3 + member.readUInt16BE(markAt + 1);
    const index = msgpack.unpack(member.subarray(markAt + 3, blockAt)) as BlockIndex;
    const survivor = hasSize ? keyOf(storedId, end) : undefined;
    return { block: openBlock(member, blockAt), index, isCarrier: hasSize, survivor };
  }
  if (spaceAt > 0 && hasSize && member[markAt] === OWN_BLOCK) {
    return {
      block: openBlock(member, markAt + 1),
      index: [storedId, end, bytes],
      isCarrier: false,
      survivor: undefined,
    };
  }
  if (spaceAt > 0 && hasSize && markAt === member.length) {
    return { block: undefined, index: [], isCarrier: false, survivor: keyOf(storedId, end) };
  }
  throw new Error('its set has a member that is not a span');
}
