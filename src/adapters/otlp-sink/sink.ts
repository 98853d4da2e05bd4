import { setTimeout as sleep } from 'node:timers/promises';
import type { CallbackContext, Segment } from '../../types.js';
import { RequestSender } from './request-sender.js';
import { sinkMetrics } from './metrics.js';
import { type OtlpSinkOptions, resolveSinkSettings } from './options.js';
import { isAwaited, type Part, partsOf, takeBatch, WaitingSegment } from './parts.js';

/** Long enough for the segments of one flusher pass to meet. */
const LINGER_MS = 5;
/** The flusher makes a signal only when asked, which costs as much as forwarding a span. Most segments are gone by then. */
const SIGNAL_DELAY_MS = 500;

/**
 * Makes a segment callback that sends to an OTLP back end, and resolves once the back end has accepted the
 * segment. A request can hold only segments whose callbacks run at once, so give the flusher a high `concurrency`.
 */
export function createOtlpSink(
  options: OtlpSinkOptions,
): (segment: Segment, context?: Partial<CallbackContext>) => Promise<void> {
  const settings = resolveSinkSettings(options);
  const { maxRequestBytes, retryForMs } = settings;
  const sender = new RequestSender(settings);
  let queue: Part[] = [];
  let leavers = 0;
  let isGathering = false;
  sinkMetrics();

  // A batch is cut only when it can leave, so a slower back end gets fuller requests.
  async function gather(): Promise<void> {
    isGathering = true;
    await sleep(LINGER_MS);
    while (queue.length > 0) {
      await sender.hasRoom();
      void sender.deliver(takeBatch(queue, maxRequestBytes));
    }
    isGathering = false;
  }

  return async (segment, context = {}) => {
    const isSignalLazy = Object.getOwnPropertyDescriptor(context, 'signal')?.get !== undefined;
    if (!isSignalLazy) context.signal?.throwIfAborted();
    if (segment.spans.length === 0) return;
    const waiting = new WaitingSegment(segment.spans.length);
    for (const part of partsOf(waiting, segment, maxRequestBytes)) queue.push(part);
    if (!isGathering) void gather();

    const leave = (reason: unknown): void => {
      waiting.abandon(reason);
      // Thousands leave together in an outage, so the queue is swept only once half of it may have.
      if (++leavers * 2 < queue.length) return;
      queue = queue.filter(isAwaited);
      leavers = 0;
    };
    let signal: AbortSignal | undefined;
    const onAbort = (): void => leave(signal?.reason);
    const heedSignal = (): void => {
      ({ signal } = context);
      if (signal?.aborted) onAbort();
      else signal?.addEventListener('abort', onAbort);
    };
    let { spansLeft } = waiting;
    // A segment goes on waiting behind a back end that is only slow, and while parts of it get through.
    // This timer is also what keeps the process alive for it.
    const timer = setInterval(() => {
      const failure = waiting.lastFailure ?? sender.failure;
      if (failure && waiting.spansLeft === spansLeft) leave(failure);
      ({ spansLeft } = waiting);
    }, retryForMs);
    const signalTimer = isSignalLazy ? setTimeout(heedSignal, SIGNAL_DELAY_MS) : void heedSignal();
    try {
      await waiting.promise;
    } finally {
      clearInterval(timer);
      clearTimeout(signalTimer);
      signal?.removeEventListener('abort', onAbort);
    }
  };
}
