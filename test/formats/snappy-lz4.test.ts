import { compressFrameSync } from 'lz4-napi';
import { compressSync } from 'snappy';
import { describe, expect, it } from 'vitest';
import { inflateLz4 } from '../../src/formats/lz4.js';
import { inflateSnappy } from '../../src/formats/snappy.js';

const anySize = () => {};
const upTo = (limit: number) => (bytes: number) => {
  if (bytes > limit) throw new Error('too large');
};

describe('a Snappy stream', () => {
  const START = Buffer.from('ff060000734e61507059', 'hex');
  // RFC 3720 gives 8a9136aa as the CRC-32C of 32 zeros. This is that number, masked.
  const CHECKSUM = Buffer.from('faffd70f', 'hex');
  const ZEROS = Buffer.alloc(32);
  const chunk = (type: number, ...pieces: Buffer[]) =>
    Buffer.concat([Buffer.from([type, Buffer.concat(pieces).length, 0, 0]), ...pieces]);
  const [compressed, stored] = [chunk(0, CHECKSUM, compressSync(ZEROS)), chunk(1, CHECKSUM, ZEROS)];
  const read = (chunks: Buffer[], limit = 64) => inflateSnappy(Buffer.concat([START, ...chunks]), upTo(limit));

  it('is read past padding and a second start', async () => {
    expect(await read([compressed, chunk(0xfe, ZEROS), START, stored])).toEqual(Buffer.alloc(64));
  });

  it.each([
    ['too large', [compressed, stored, compressed]],
    ['checksum is wrong', [chunk(1, CHECKSUM, Buffer.alloc(32, 1))]],
    ['ends inside a chunk', [compressed.subarray(0, -1)]],
    ['no known kind', [chunk(2, CHECKSUM)]],
    ['more than 65536 chunks', Array(70_000).fill(chunk(0xfe))],
  ])('is refused: %s', async (message, chunks) => {
    await expect(read(chunks)).rejects.toThrow(message);
  });
});

it('refuses a Snappy block by the size that it claims', async () => {
  await expect(inflateSnappy(Buffer.from('ffffffff0f00', 'hex'), upTo(2 ** 30))).rejects.toThrow('too large');
});

describe('an LZ4 frame', () => {
  it('is refused for its size before it is inflated', async () => {
    await expect(inflateLz4(compressFrameSync(Buffer.alloc(20e6)), upTo(10e6))).rejects.toThrow('too large');
  });

  it('is refused when it is damaged, or followed by more', async () => {
    const frame = compressFrameSync('some text', { contentChecksum: true });
    await expect(inflateLz4(Buffer.concat([frame, frame]), anySize)).rejects.toThrow('exactly one whole frame');
    frame[frame.indexOf('text')]! ^= 1;
    await expect(inflateLz4(frame, anySize)).rejects.toThrow(/checksum/i);
  });
});
