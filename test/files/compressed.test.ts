import { buffer as collect } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import { Encoder } from '@toondepauw/node-zstd';
import { describe, expect, it } from 'vitest';
import { createUnzstd, unzstdWhole } from '../../src/files/unzstd.js';
import { chunksOf, otlpJson, otlpProtobuf, read } from './support.js';

const zstd = (content: string | Buffer) => new Encoder(3).encodeSync(Buffer.from(content));
const SKIPPABLE_FRAME = Buffer.from('502a4d18' + '02000000' + 'abcd', 'hex');
const json = [1, 2, 3].map((id) => otlpJson(id));
const protobuf = [1, 2, 3].map((id) => otlpProtobuf(id));

function framed(messages: (string | Buffer)[]) {
  const lengthOf = (message: string | Buffer) => Buffer.byteLength(message).toString(16).padStart(8, '0');
  return Buffer.concat(messages.flatMap((message) => [Buffer.from(lengthOf(message), 'hex'), Buffer.from(message)]));
}

it.each(
  Object.entries({
    'JSON Lines in one frame': zstd(json.join('\n')),
    'a frame for each line': Buffer.concat(json.map((line) => zstd(`${line}\n`))),
    'a skippable frame first': Buffer.concat([SKIPPABLE_FRAME, zstd(json.join('\n'))]),
    'UTF-16 in zstd': zstd(Buffer.from(`\ufeff${json.join('\r\n')}`, 'utf16le')),
    'protobuf in zstd': zstd(Buffer.concat(protobuf)),
    "the Collector's compressed protobuf": framed(protobuf.map(zstd)),
    "the Collector's compressed JSON": framed(json.map(zstd)),
    "the Collector's JSON after lengths": framed(json),
    "the Collector's protobuf, compressed as a file": zstd(framed(protobuf)),
    "the Collector's compressed file, gzipped after rotation": gzipSync(framed(protobuf.map(zstd))),
    'empty messages among others': framed([zstd(protobuf[0]), '', zstd(''), ...protobuf.slice(1).map(zstd)]),
    'a file whose compression was turned off': framed([zstd(protobuf[0]), ...protobuf.slice(1)]),
  }),
)('reads %s', async (_, input) => {
  for (const chunkBytes of [1, 4096]) {
    expect(await read(input, { chunkBytes })).toMatchObject({ ids: [1, 2, 3], problems: [], warnings: [] });
  }
});

it("keeps the messages before a cut anywhere in the last one of the Collector's file", async () => {
  const [whole, last] = [framed(protobuf.slice(0, 2).map(zstd)), framed([zstd(protobuf[2])])];
  for (let length = 1; length < last.length; length++) {
    const { ids, problems } = await read(Buffer.concat([whole, last.subarray(0, length)]), { chunkBytes: 64 });
    expect(ids.slice(0, 2)).toEqual([1, 2]);
    expect(problems.at(-1)).toContain(`The message at byte ${whole.length} is cut short`);
  }
});

it("numbers the lines of the Collector's compressed JSON by its messages", async () => {
  expect(await read(framed([json[0], '{"resourceSpans":[', json[2]].map(zstd)))).toMatchObject({
    ids: [1, 3],
    problems: [expect.stringMatching(/^2: The record is not valid JSON/)],
  });
});

it('names a second layer of compression', async () => {
  expect((await read(gzipSync(zstd(json[0])))).problems).toEqual([expect.stringMatching(/compressed twice/)]);
});

describe.each([
  ['the binding that is installed', createUnzstd],
  ['the binding that cannot stream', () => unzstdWhole],
])('with %s', (_, create) => {
  const inflate = (bytes: Buffer) => collect(create()(chunksOf(bytes, 1000)));

  it.each([0, 128 * 1024, 1_000_001])('inflates frames of %i bytes', async (size) => {
    const content = Buffer.alloc(size, 'span ');
    const inflated = await inflate(Buffer.concat([zstd(content), zstd(content)]));
    expect(inflated.equals(Buffer.concat([content, content]))).toBe(true);
  });

  it('refuses a cut frame, and bytes after the last', async () => {
    await expect(inflate(zstd(json[0]).subarray(0, -1))).rejects.toThrow('The zstd data is cut short');
    await expect(inflate(Buffer.concat([zstd(json[0]), Buffer.from(json[1])]))).rejects.toThrow(/zstd/);
  });
});

it('says how to read a file that is too large for the binding that cannot stream', async () => {
  const large = chunksOf(zstd(Buffer.alloc(2049)), 1000);
  await expect(collect(unzstdWhole(large, 2048))).rejects.toThrow(/more than 2.* KiB.*zstd -dc/);
});
