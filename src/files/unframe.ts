// The Collector's file exporter puts a big-endian length before each message that is not a plain line of JSON.
import { InvalidInputError } from '../errors.js';
import { isZstd } from '../formats/zstd.js';
import { Cursor } from './cursor.js';
import { createUnzstd, type Unzstd } from './unzstd.js';

export const LENGTH_PREFIX_BYTES = 4;

const OPEN_OBJECT = 0x7b;
/** No text starts with a byte below it. A length that did not would be 144 MiB or more. */
const TAB = 0x09;
const LINE_END = Buffer.from('\n');

/** Plain protobuf is left to its reader, which can name the byte of a fault. */
export function startsFramed(head: Buffer): boolean {
  const message = head.subarray(LENGTH_PREFIX_BYTES);
  return head[0]! < TAB && (isZstd(message) || message[0] === OPEN_OBJECT);
}

/** Gives the messages in a row, inflated. Each one in JSON gets a line, so a fault's line is its message's number. */
export async function* unframe(source: AsyncIterable<Buffer>): AsyncGenerator<Buffer, void> {
  const cursor = new Cursor(source);
  let unzstd: Unzstd | undefined;
  while (await cursor.fill(1)) {
    const { offset } = cursor;
    const cutShort = (): Error => new InvalidInputError(cursor.failure ?? `The message at byte ${offset} is cut short`);
    if (!(await cursor.fill(LENGTH_PREFIX_BYTES))) throw cutShort();
    const length = cursor.take(LENGTH_PREFIX_BYTES).readUInt32BE();

    async function* stored(): AsyncGenerator<Buffer> {
      for (let left = length; left > 0;) {
        if (!(await cursor.fill(1))) throw cutShort();
        const chunk = cursor.take(left);
        left -= chunk.length;
        yield chunk;
      }
    }
    await cursor.fill(Math.min(length, 4));
    const isCompressed = isZstd(cursor.bytes.subarray(0, length));
    let isJson: boolean | undefined;
    for await (const chunk of isCompressed ? (unzstd ??= createUnzstd())(stored()) : stored()) {
      isJson ??= chunk[0] === OPEN_OBJECT;
      yield chunk;
    }
    if (isJson) yield LINE_END;
  }
  if (cursor.failure) throw new InvalidInputError(cursor.failure);
}
