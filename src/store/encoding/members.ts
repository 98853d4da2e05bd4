// The members of a segment's sorted set; lua/lib/members.lua lists their four forms. Each starts with a stored id and
// a space, so members with equal scores sort as their ids do.
import type { BlockIndex, BlockSpan, BlockWriter } from './blocks.js';
import type { ByteWriter } from '../../bytes/byte-writer.js';
import { msgpack } from './msgpack.js';

const SPACE = 0x20;
const OWN_BLOCK = 0x3a;
const SHARED_BLOCK = 0x2a;
const ZERO = 0x30;

export interface StorableSpan extends BlockSpan {
  spanId: string;
  storedId: string;
  endTimestampPrecise: number;
}

export interface Member {
  /** Absent on a span whose block another member carries. */
  block: Buffer | undefined;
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
export function writeMember(spans: readonly StorableSpan[], blocks: BlockWriter, output: ByteWriter): void {
  const first = spans[0]!;
  if (spans.length === 1) {
    output.text(`${first.storedId} ${first.bytes}:`);
  } else {
    const index: BlockIndex = [];
    for (const { storedId, endTimestampPrecise, bytes } of spans) index.push(storedId, endTimestampPrecise, bytes);
    const packed = msgpack.pack(index);
    output.text(`${first.storedId} *`);
    output.uint16(packed.length);
    output.copy(packed);
  }
  blocks.write(spans, output);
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
    return { block: member.subarray(blockAt), index, isCarrier: hasSize, survivor };
  }
  if (spaceAt > 0 && hasSize && member[markAt] === OWN_BLOCK) {
    return { block: member.subarray(markAt + 1), index: [storedId, end, bytes], isCarrier: false, survivor: undefined };
  }
  if (spaceAt > 0 && hasSize && markAt === member.length) {
    return { block: undefined, index: [], isCarrier: false, survivor: keyOf(storedId, end) };
  }
  throw new Error('its set has a member that is not a span');
}
