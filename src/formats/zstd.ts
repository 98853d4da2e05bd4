// Inflates zstd within a bound. The binding that every install has takes no bound, so the frames (RFC 8878) are sized first.
import { InvalidInputError, messageOf } from '../errors.js';
import { loadPrebuiltZstd } from '../bytes/zstd.js';
import { toBuffer } from './bytes.js';

const MAGIC = 0xfd2fb528;
/** With any value in its lowest four bits. */
const SKIPPABLE_MAGIC = 0x184d2a50;
const BLOCK_HEADER_BYTES = 3;
const MAX_BLOCK_BYTES = 128 * 1024;
const [RAW, RLE, COMPRESSED] = [0, 1, 2];
const [IS_SINGLE_SEGMENT, HAS_CHECKSUM] = [0x20, 0x04];
/** The largest window that a decoder takes by default. */
const MAX_WINDOW_BYTES = 2 ** 27;
/** So much may be inflated past the limit before it is refused, which lets small frames share one call. */
const SLACK_BYTES = 8 * 2 ** 20;

type Decode = (frames: Buffer) => Promise<Buffer>;

interface Frame {
  end: number;
  firstBlockAt: number;
  lastBlockAt: number;
  blocksEnd: number;
  /** The most that its blocks can hold. The size in its header is only the sender's word. */
  maxBytes: number;
}

export class InflatedTooLargeError extends InvalidInputError {
  constructor(readonly maxBytes: number) {
    super(`The zstd data inflates to more than ${maxBytes} bytes`);
  }
}

export function isZstd(input: Uint8Array): boolean {
  const bytes = toBuffer(input);
  return bytes.length >= 4 && (bytes.readUInt32LE() === MAGIC || isSkippable(bytes.readUInt32LE()));
}

/**
 * Inflates one or more frames, off the main thread.
 *
 * @throws InflatedTooLargeError past `maxBytes`, and InvalidInputError for bytes that are not whole frames
 */
export async function inflateZstd(input: Uint8Array, maxBytes: number): Promise<Buffer> {
  const bytes = toBuffer(input);
  const { Decoder } = await loadPrebuiltZstd();
  const decode: Decode = (frames) =>
    new Decoder().decode(frames).catch((cause: unknown) => {
      throw new InvalidInputError(`The zstd data cannot be inflated: ${messageOf(cause)}`, { cause });
    });

  const parts: Buffer[] = [];
  let size = 0;
  let start = 0;
  do {
    const room = maxBytes - size + SLACK_BYTES;
    const first = frameAt(bytes, start);
    if (first.maxBytes > room && !(await fits(bytes, first, room, decode))) throw new InflatedTooLargeError(maxBytes);
    const end = endOfRun(bytes, first, room);
    const part = await decode(bytes.subarray(start, end));
    if ((size += part.length) > maxBytes) throw new InflatedTooLargeError(maxBytes);
    parts.push(part);
    start = end;
  } while (start < bytes.length);
  return parts.length === 1 ? parts[0]! : Buffer.concat(parts, size);
}

/** Takes in the frames after the first for as long as they are sure to fit. */
function endOfRun(bytes: Buffer, first: Frame, room: number): number {
  let { end, maxBytes } = first;
  while (end < bytes.length) {
    const next = frameAt(bytes, end);
    if ((maxBytes += next.maxBytes) > room) break;
    end = next.end;
  }
  return end;
}

/**
 * A stream that was flushed often has many blocks that hold little. zstd stops at the size that a frame of one segment
 * declares, so the blocks are tried under such a header, with none marked as the last. If they fit, it asks for more.
 */
async function fits(bytes: Buffer, frame: Frame, room: number, decode: Decode): Promise<boolean> {
  const header = Buffer.alloc(9);
  header.writeUInt32LE(MAGIC);
  header[4] = 0x80 | IS_SINGLE_SEGMENT;
  header.writeUInt32LE(Math.min(room, MAX_WINDOW_BYTES), 5);
  const trial = Buffer.concat([header, bytes.subarray(frame.firstBlockAt, frame.blocksEnd)]);
  trial[header.length + frame.lastBlockAt - frame.firstBlockAt]! &= ~1;
  try {
    await decode(trial);
  } catch (error) {
    if (/incomplete frame/i.test(messageOf(error))) return true;
    if (!/buffer is too small/i.test(messageOf(error))) throw error;
  }
  return false;
}

function frameAt(bytes: Buffer, start: number): Frame {
  const within = (end: number): number => {
    if (end > bytes.length) throw new InvalidInputError('The zstd data is cut short');
    return end;
  };
  within(start + 4);
  const magic = bytes.readUInt32LE(start);
  if (magic !== MAGIC && !isSkippable(magic)) throw new InvalidInputError(`No zstd frame starts at byte ${start}`);
  within(start + 8);
  if (magic !== MAGIC) {
    const end = within(start + 8 + bytes.readUInt32LE(start + 4));
    return { end, firstBlockAt: end, lastBlockAt: end, blocksEnd: end, maxBytes: 0 };
  }

  const flags = bytes[start + 4]!;
  const firstBlockAt = start + 5 + optionalHeaderBytes(flags);
  let maxBytes = 0;
  for (let at = firstBlockAt; ;) {
    within(at + BLOCK_HEADER_BYTES);
    const header = bytes.readUIntLE(at, BLOCK_HEADER_BYTES);
    const type = (header >> 1) & 3;
    const size = header >> 3;
    if (type !== RAW && type !== RLE && type !== COMPRESSED) {
      throw new InvalidInputError(`The zstd data has a block of no known type at byte ${at}`);
    }
    maxBytes += type === COMPRESSED ? MAX_BLOCK_BYTES : size;
    const blocksEnd = at + BLOCK_HEADER_BYTES + (type === RLE ? 1 : size);
    if (header & 1) {
      const end = within(blocksEnd + (flags & HAS_CHECKSUM ? 4 : 0));
      return { end, firstBlockAt, lastBlockAt: at, blocksEnd, maxBytes };
    }
    at = blocksEnd;
  }
}

/** The window, the dictionary's id and the content's size. */
function optionalHeaderBytes(flags: number): number {
  const sizeBytes = flags >> 6 === 0 ? 0 : 1 << (flags >> 6);
  const dictionaryBytes = (1 << (flags & 3)) >> 1;
  return dictionaryBytes + (flags & IS_SINGLE_SEGMENT ? Math.max(sizeBytes, 1) : 1 + sizeBytes);
}

function isSkippable(magic: number): boolean {
  return magic >>> 4 === SKIPPABLE_MAGIC >>> 4;
}
