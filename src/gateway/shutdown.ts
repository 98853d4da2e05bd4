import { setTimeout as sleep } from 'node:timers/promises';
import { checkInteger, checkLimit, checkObject, MAX_TIMER_MS } from '../buffer/checks.js';
import type { SpansBuffer } from '../buffer/spans-buffer.js';
import { InvalidOptionError } from '../errors.js';
import type { Flusher } from '../types.js';
import type { Destination } from './destination.js';
import type { Listeners } from './listeners.js';
import type { Log } from './log.js';

export interface StopOptions {
  /** How long to go on accepting spans while `/healthz` answers 503, so that senders can move away. Default 0. */
  delayMs?: number | undefined;
  /** When to cut off requests and deliveries, from the call. The stop ends within 2 s more. Default 20 000. */
  timeoutMs?: number | undefined;
  /** Also delivers all that the buffer holds, due or not. For a Redis that will not outlive the gateway. */
  drain?: boolean | undefined;
}

/** What a gateway has running. */
export interface Running {
  listeners: Listeners;
  buffer: SpansBuffer;
  destination: Destination;
  flusher: Flusher;
  /** Aborts the running deliveries, whose segments go back to Redis. */
  abortDeliveries: () => void;
  isForwarding: boolean;
  log: Log;
}

type StopSettings = { [Name in keyof StopOptions]-?: NonNullable<StopOptions[Name]> };

export const STOP_TIMEOUT_MS = 20_000;
/** For handing back the segments that were cut off. */
const LAST_CALLS_MS = 2000;
/** How long a stop waits for a back end that takes nothing. Docker allows 10 seconds in all. */
const STUCK_MS = 5000;
const RETRY_POLL_MS = 100;

export function resolveStopSettings(options: StopOptions): StopSettings {
  checkObject('options', options);
  const { delayMs = 0, timeoutMs = STOP_TIMEOUT_MS, drain = false } = options;
  checkInteger('delayMs', delayMs, 0, MAX_TIMER_MS);
  if (checkLimit('timeoutMs', timeoutMs, 1) <= delayMs) {
    throw new InvalidOptionError('timeoutMs', `must be longer than the delay of ${delayMs} ms, which it includes.`);
  }
  return { delayMs, timeoutMs, drain };
}

/** Stops all that runs, in time whatever Redis and the back end do. Returns the spans that a drain left behind. */
export async function shutDown(running: Running, { delayMs, timeoutMs, drain }: StopSettings): Promise<number> {
  const { listeners, buffer, destination, flusher, abortDeliveries, log } = running;
  const over = new AbortController();
  const after = (ms: number): Promise<void> => sleep(Math.min(ms, MAX_TIMER_MS), undefined, { signal: over.signal });
  let undrainedSpans = 0;

  async function finish(): Promise<void> {
    await after(delayMs);
    if (running.isForwarding) abortWhenStuck().catch(() => {});
    await Promise.all([listeners.close(), flusher.stop()]);
    if (drain) await empty();
    await buffer.close();
  }

  async function empty(): Promise<void> {
    const { callback, flushOptions } = destination;
    for (;;) {
      const { spans, segments } = await buffer.stats();
      undrainedSpans = spans.buffered;
      if (flushOptions.signal?.aborted || segments.open + segments.claimed === 0) return;
      const { delivered, failed } = await buffer.flushSegments(callback, { ...flushOptions, force: true });
      if (delivered + failed === 0) await after(RETRY_POLL_MS);
    }
  }

  async function abortWhenStuck(): Promise<void> {
    const progress = (): number => destination.counts.segments + destination.counts.sampledOut;
    for (let before = -1; progress() !== before; await after(STUCK_MS)) before = progress();
    abortDeliveries();
  }

  async function cutOff(): Promise<void> {
    await after(timeoutMs);
    log.say(`Not done after ${timeoutMs} ms. Cutting off the requests and deliveries that are left.`);
    listeners.cutOff();
    abortDeliveries();
    await after(LAST_CALLS_MS);
  }

  try {
    await Promise.race([finish(), cutOff()]);
    return undrainedSpans;
  } finally {
    over.abort();
    // An orderly close would wait for the calls that Redis does not answer. Their leases run out instead.
    buffer.store.connection.close();
    void buffer.close();
  }
}
