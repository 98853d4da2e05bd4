import { createRequire } from 'node:module';
import { formatBytes } from '../counts.js';
import { InvalidInputError, messageOf } from '../errors.js';
import { InflatedTooLargeError, inflateZstd } from '../formats/zstd.js';

/** Inflates any number of whole frames. */
export type Unzstd = (source: AsyncIterable<Buffer>) => AsyncGenerator<Buffer>;

/** The part of zstd-napi's `DCtx` that is used here. */
interface Context {
  decompressStream(target: Buffer, source: Buffer): [leftInFrame: number, written: number, read: number];
}

const STEP_BYTES = 128 * 1024;
const MAX_WHOLE_BYTES = 256 * 1024 * 1024;

/** Only the optional binding can stream. */
export function createUnzstd(): Unzstd {
  try {
    const { DCtx } = createRequire(import.meta.url)('zstd-napi/binding.js') as { DCtx: new () => Context };
    const context = new DCtx();
    return (source) => unzstdInSteps(context, source);
  } catch {
    return unzstdWhole;
  }
}

async function* unzstdInSteps(context: Context, source: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  const target = Buffer.allocUnsafeSlow(STEP_BYTES);
  let isInFrame = false;
  for await (let chunk of source) {
    for (let hasMore = chunk.length > 0; hasMore;) {
      const [leftInFrame, written, read] = step(context, target, chunk);
      chunk = chunk.subarray(read);
      isInFrame = leftInFrame > 0;
      hasMore = chunk.length > 0 || (isInFrame && written === target.length);
      if (written > 0) yield Buffer.from(target.subarray(0, written));
    }
  }
  if (isInFrame) throw new InvalidInputError('The zstd data is cut short');
}

function step(context: Context, target: Buffer, source: Buffer): ReturnType<Context['decompressStream']> {
  try {
    return context.decompressStream(target, source);
  } catch (error) {
    throw new InvalidInputError(`The zstd data cannot be inflated: ${messageOf(error)}`);
  }
}

export async function* unzstdWhole(source: AsyncIterable<Buffer>, maxBytes = MAX_WHOLE_BYTES): AsyncGenerator<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    for await (const chunk of source) {
      if ((size += chunk.length) > maxBytes) throw new InflatedTooLargeError(maxBytes);
      chunks.push(chunk);
    }
    yield await inflateZstd(Buffer.concat(chunks), maxBytes);
  } catch (error) {
    if (!(error instanceof InflatedTooLargeError)) throw error;
    const advice = 'Pipe it through "zstd -dc", or install zstd-napi.';
    throw new InvalidInputError(`The zstd data holds more than ${formatBytes(maxBytes)}. ${advice}`);
  }
}
