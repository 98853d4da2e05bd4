import { setTimeout as sleep } from 'node:timers/promises';
import { unlessAborted } from '../abort.js';
import type { SpansBufferOptions } from '../buffer/options.js';
import type { SpansBuffer } from '../buffer/spans-buffer.js';
import { RedisUnavailableError } from '../errors.js';
import { MAX_TRANSACTION_SPANS } from '../formats/sentry/transaction.js';
import { readLayout } from '../store/prefix/layout.js';
import type { Log } from './log.js';
import type { GatewayOptions } from './options.js';
import { bufferOptionsForSampling } from './sampling.js';

const ANNOUNCE_AFTER_MS = 2000;
const RETRY_MS = 250;
/** A segment that reaches the cap counts as split, so this leaves room beside a full transaction for its errors. */
const MAX_FORWARDED_SPANS = 1024;
export const BUFFER_OPTIONS_FOR_FORWARDING = { maxSegmentSpans: MAX_FORWARDED_SPANS, onOverflow: 'split' } as const;

/** The given options, over those that forwarding and sampling need. */
export function bufferOptionsOf({ buffer, forward, sampling }: GatewayOptions): SpansBufferOptions {
  const given = Object.entries(buffer).filter(([, value]) => value !== undefined);
  return {
    maxSegmentSpans: MAX_TRANSACTION_SPANS,
    ...(forward && BUFFER_OPTIONS_FOR_FORWARDING),
    ...(sampling && bufferOptionsForSampling(buffer)),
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
