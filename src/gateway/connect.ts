import { setTimeout as sleep } from 'node:timers/promises';
import { unlessAborted } from '../abort.js';
import type { SpansBufferOptions } from '../buffer/options.js';
import type { SpansBuffer } from '../buffer/spans-buffer.js';
import { RedisUnavailableError } from '../errors.js';
import { readLayout } from '../store/prefix/layout.js';
import { defaultsForForwarding, defaultsForPrinting, defaultsForSampling } from './buffer-defaults.js';
import type { Log } from './log.js';
import type { GatewayOptions } from './options.js';

const ANNOUNCE_AFTER_MS = 2000;
const RETRY_MS = 250;

/** The given options, over those that forwarding and sampling need. */
export function bufferOptionsOf({ buffer, forward, sampling }: GatewayOptions): SpansBufferOptions {
  const given = Object.entries(buffer).filter(([, value]) => value !== undefined);
  return {
    ...(sampling ? defaultsForSampling : forward ? defaultsForForwarding : defaultsForPrinting)(buffer),
    ...(Object.fromEntries(given) as SpansBufferOptions),
  };
}

/** Resolves once Redis answers, with the number of shards that it has for the prefix, if any. */
export async function reachRedis(
  buffer: SpansBuffer,
  { waitForRedis, signal = new AbortController().signal }: GatewayOptions,
  log: Log,
  url: string,
): Promise<number | undefined> {
  const announce = (): void => log.say(`Waiting for Redis. Until it answers, ${url} is alive but not ready.`);
  const timer = waitForRedis ? setTimeout(announce, ANNOUNCE_AFTER_MS) : undefined;
  try {
    for (;;) {
      try {
        return (await unlessAborted(readLayout(buffer.store), signal))?.shards;
      } catch (error) {
        if (!waitForRedis || !mayPass(error)) throw error;
        log.failure(error);
        await sleep(RETRY_MS);
      }
    }
  } finally {
    clearTimeout(timer);
  }
}

/** No wait mends a wrong password or certificate. */
function mayPass(error: unknown): error is RedisUnavailableError {
  return error instanceof RedisUnavailableError && !error.message.includes('TLS failed');
}
