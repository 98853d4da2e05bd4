import { InvalidOptionError, SpansBuffer, type SpansBufferOptions } from '../index.js';
import { type BufferFlags, bufferOptionsOf, type ConnectionFlags } from './buffer-flags.js';
import { warn } from './views/text.js';

/** The options of the buffer that the flags name. */
export function openOptionsOf(flags: BufferFlags): SpansBufferOptions {
  return { ...bufferOptionsOf(flags), redis: urlOf(flags), keyPrefix: flags.keyPrefix, onWarning: warn };
}

/** Opens the buffer that the flags name. Without `--shards`, the count is read from Redis. */
async function openBuffer(flags: BufferFlags): Promise<SpansBuffer> {
  const options = openOptionsOf(flags);
  return flags.shards === undefined ? SpansBuffer.open(options) : new SpansBuffer(options);
}

/** Runs `work` on the buffer that the flags name, and closes it afterwards. */
export async function withBuffer<T>(flags: BufferFlags, work: (buffer: SpansBuffer) => Promise<T>): Promise<T> {
  const buffer = await openBuffer(flags);
  try {
    return await work(buffer);
  } finally {
    await buffer.close();
  }
}

/** `--cluster` and `--tls-ca` are other ways to spell parts of the URL. */
function urlOf({ redis, cluster, tlsCa }: ConnectionFlags): string {
  if (!redis) throw new InvalidOptionError('redis', 'is missing. Pass a redis:// URL, or set REDIS_URL.');
  let url = redis;
  if (cluster) {
    url = url.replace(/^(rediss?):/i, (_, scheme: string) => `${scheme.toLowerCase()}+cluster:`);
    if (!/^rediss?\+cluster:/.test(url)) throw new InvalidOptionError('redis', 'must be a redis:// or rediss:// URL.');
  }
  if (tlsCa === undefined) return url;
  if (!url.startsWith('rediss')) throw new InvalidOptionError('tlsCa', 'needs a rediss:// URL in --redis.');
  // The first of two parameters wins.
  return url.replace(/\?|(?=#)|$/, () => `?tlsCaFile=${encodeURIComponent(tlsCa)}&`);
}
