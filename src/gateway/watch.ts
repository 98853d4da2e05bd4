// Reads the buffer's counts about once a second, to steer admission and to tell the log what an operator must know.
import { setTimeout as sleep } from 'node:timers/promises';
import type { SpansBuffer } from '../buffer/spans-buffer.js';
import { countOf } from '../counts.js';
import { BackpressureError } from '../errors.js';
import type { Stats } from '../types.js';
import type { Admission } from './admission.js';
import { type Backlog, BacklogMeter, timeToSpareMs } from './backlog.js';
import type { Log } from './log.js';

const MAX_INTERVAL_MS = 1000;
const MIN_INTERVAL_MS = 50;
const FIRST_WARNING_MS = 10_000;
const RETRY_AFTER_MS = 5000;

/** Runs until the signal aborts, and never rejects. */
export async function watch(buffer: SpansBuffer, admission: Admission, log: Log, signal: AbortSignal): Promise<void> {
  const spareMs = timeToSpareMs(buffer.options);
  const intervalMs = Math.max(Math.min(spareMs / 50, MAX_INTERVAL_MS), MIN_INTERVAL_MS);
  const meter = new BacklogMeter(spareMs);
  const warnOf = backlogWarnings(log, Math.min(spareMs / 4, FIRST_WARNING_MS));
  let earlier: Stats | undefined;

  while (!signal.aborted) {
    // The flusher and the receivers report an outage of Redis.
    const stats = await buffer.stats().catch(() => undefined);
    if (stats) {
      const backlog = meter.read(stats, performance.now());
      admission.pace(backlog.isOutrun);
      admission.refusal = backlog.expectedWaitMs > spareMs / 2 ? wouldExpire(backlog, buffer.options.ttlMs) : undefined;
      warnOf(backlog);
      if (earlier) reportLosses(log, earlier.spans, stats.spans);
      earlier = stats;
    }
    await sleep(intervalMs, undefined, { signal }).catch(() => {});
  }
}

function wouldExpire({ segments, expectedWaitMs }: Backlog, ttlMs: number): BackpressureError {
  const wait = `A backlog of ${countOf(segments, 'segment')} means a wait of ${secondsOf(expectedWaitMs)} or more`;
  return new BackpressureError('backlog', RETRY_AFTER_MS, `${wait}, and spans expire after ${secondsOf(ttlMs)}.`);
}

/** Warns whenever the wait has doubled, and says when it is over. */
function backlogWarnings(log: Log, firstMs: number): (backlog: Backlog) => void {
  let nextMs = firstMs;
  return ({ segments, waitedMs }) => {
    if (waitedMs >= nextMs) {
      nextMs = waitedMs * 2;
      const size = `${countOf(segments, 'segment')} to deliver, after a wait of up to ${secondsOf(waitedMs)}`;
      log.say(`The backlog is growing: ${size}. Check the back end, or add replicas.`);
    } else if (nextMs > firstMs && waitedMs < firstMs / 4) {
      nextMs = firstMs;
      log.say('The flushers have caught up with the backlog.');
    }
  };
}

function reportLosses(log: Log, before: Stats['spans'], now: Stats['spans']): void {
  // Redis keeps the counts beside the spans, and nothing else makes this one fall.
  if (now.accepted < before.accepted) {
    const held = `It held ${countOf(before.buffered, 'undelivered span')} when last seen`;
    log.sayBounded('emptied', `Redis came back empty, or without its latest writes. ${held}.`);
  } else if (now.expired > before.expired) {
    const expired = countOf(now.expired - before.expired, 'span');
    log.sayBounded('expired', `${expired} expired: not delivered in time, or evicted by Redis.`);
  }
}

function secondsOf(ms: number): string {
  return `${Math.round(ms / 1000)} s`;
}
