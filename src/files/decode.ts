import { createGunzip } from 'node:zlib';
import { InvalidInputError, messageOf } from '../errors.js';
import { isZstd } from '../formats/zstd.js';
import { startsFramed, unframe } from './unframe.js';
import { createUnzstd } from './unzstd.js';

type Chunks = AsyncIterable<Buffer>;

const SNIFF_BYTES = 8;
/** Deflate expands up to a thousand times, so this bounds what one step can put in memory. */
const GZIP_STEP_BYTES = 16 * 1024;
const GZIP = /^1f8b/;
const UTF_16LE = /^(fffe|(?!00)..00(?!00)..00)/;
const UTF_16BE = /^(feff|00(?!00)..00(?!00)..(?!0a))/;
const REFUSED: [signature: RegExp, problem: string][] = [
  [/^(1f8b|28b52ffd)/, 'is compressed twice. Unpack it first.'],
  [/^fd377a58/, 'is compressed with xz. Pipe it through "xz -dc".'],
  [/^425a683/, 'is compressed with bzip2. Pipe it through "bzip2 -dc".'],
  [/^04224d18/, 'is compressed with LZ4. Pipe it through "lz4 -dc".'],
  [/^504b0304/, 'is a zip archive. Unpack it first.'],
  [/^(fffe0000|0000feff|((?!00)..000000){2}|(000000(?!00)..){2})/, 'is UTF-32. Save it as UTF-8.'],
];

/**
 * Undoes gzip, zstd and the Collector's framing, and turns UTF-16 into UTF-8, each recognised by content. Other bytes
 * pass unchanged. `onMended` hears of UTF-16 in which half a character became U+FFFD.
 */
export async function* decode(source: Chunks, onMended: () => void): AsyncGenerator<Buffer, void> {
  let [head, chunks] = await sniff(source);
  if (GZIP.test(head.toString('hex'))) [head, chunks] = await sniff(gunzip(chunks));
  else if (isZstd(head)) [head, chunks] = await sniff(createUnzstd()(chunks));
  if (startsFramed(head)) return yield* unframe(chunks);

  const signature = head.toString('hex');
  const refusal = REFUSED.find(([pattern]) => pattern.test(signature));
  if (refusal) throw new InvalidInputError(`The file ${refusal[1]}`);
  if (UTF_16LE.test(signature)) chunks = toUtf8(chunks, 'utf-16le', onMended);
  else if (UTF_16BE.test(signature)) chunks = toUtf8(chunks, 'utf-16be', onMended);
  yield* chunks;
}

/** The first bytes, and the whole stream. */
async function sniff(source: Chunks): Promise<[Buffer, Chunks]> {
  const iterator = source[Symbol.asyncIterator]();
  let head = Buffer.alloc(0);
  while (head.length < SNIFF_BYTES) {
    const next = await iterator.next();
    if (next.done) break;
    head = Buffer.concat([head, next.value]);
  }
  async function* whole(): AsyncGenerator<Buffer> {
    yield head;
    yield* { [Symbol.asyncIterator]: () => iterator };
  }
  return [head.subarray(0, SNIFF_BYTES), whole()];
}

/** Steps zlib by hand, because a piped stream that fails discards the good bytes that it still holds. */
async function* gunzip(source: Chunks): AsyncGenerator<Buffer> {
  const inflated: Buffer[] = [];
  let failure: Error | undefined;
  let stepDone = (): void => {};
  const stream = createGunzip({ chunkSize: 64 * 1024 })
    .on('data', (chunk: Buffer) => inflated.push(chunk))
    .on('error', (error) => (failure = error))
    .on('close', () => stepDone());

  async function* step(input?: Buffer): AsyncGenerator<Buffer> {
    if (!stream.destroyed) {
      await new Promise<void>((resolve) => {
        stepDone = resolve;
        if (input) stream.write(input, () => resolve());
        else stream.end();
      });
    }
    yield* inflated.splice(0);
    if (failure) throw new InvalidInputError(`The gzip data is cut or damaged: ${messageOf(failure)}.`);
  }

  for await (const chunk of source) {
    for (let at = 0; at < chunk.length; at += GZIP_STEP_BYTES) yield* step(chunk.subarray(at, at + GZIP_STEP_BYTES));
  }
  yield* step();
}

async function* toUtf8(source: Chunks, encoding: string, onMended: () => void): AsyncGenerator<Buffer> {
  const decoder = new TextDecoder(encoding);
  // Only a decoder that refuses can tell a U+FFFD that was made from one that was there.
  const strict = new TextDecoder(encoding, { fatal: true });
  function convert(chunk?: Buffer): Buffer {
    const options = { stream: chunk !== undefined };
    try {
      strict.decode(chunk, options);
    } catch {
      onMended();
    }
    return Buffer.from(decoder.decode(chunk, options));
  }
  for await (const chunk of source) yield convert(chunk);
  yield convert();
}
