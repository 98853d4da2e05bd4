import { setTimeout as sleep } from 'node:timers/promises';
import type { SpansBufferOptions } from '../buffer/options.js';
import { SpansBuffer } from '../buffer/spans-buffer.js';
import { InvalidOptionError } from '../errors.js';
import type { FlushOptions, SegmentCallback } from '../types.js';
import { forwardTo, handTo } from './destination.js';
import { startListeners } from './listeners.js';
import { logFailures } from './log.js';
import { checkGatewayOptions, type GatewayOptions } from './options.js';
import { behindSampling, bufferOptionsForSampling } from './sampling.js';

export interface Gateway {
  /** Of the HTTP server, such as `http://127.0.0.1:4318`. */
  readonly url: string;
  /** Of the gRPC server, given `grpcPort`. */
  readonly grpcUrl: string | undefined;
  /** For `stats()` and the like. `stop()` closes it. */
  readonly buffer: SpansBuffer;
  /** Answers the requests in progress, finishes the running deliveries, and closes all that the gateway opened. */
  stop(options?: StopOptions): Promise<GatewaySummary>;
}

export interface StopOptions {
  /** First delivers all that the buffer holds, due or not. For a Redis that will not outlive the gateway. */
  drain?: boolean | undefined;
}

/** What this gateway did between its start and its stop. */
export interface GatewaySummary {
  /** The segments that the back end or `onSegment` took. */
  segments: number;
  /** The segments that sampling left out. */
  sampledOut: number;
  /** The spans that the back end rejected in a partial success. */
  rejectedSpans: number;
  /** The spans that the receivers and the buffer dropped, by reason. */
  droppedSpans: Record<string, number>;
  /** The spans that `drain` could not deliver; 0 without it. */
  undrainedSpans: number;
}

/** How long a stop waits for a back end that takes nothing. Supervisors commonly allow 10 seconds in all. */
const GRACE_MS = 5000;
const RETRY_POLL_MS = 100;

/** Takes spans from Sentry SDKs and OTLP exporters, holds them in Redis, and passes on their segments. */
export async function startGateway(options: GatewayOptions): Promise<Gateway> {
  checkGatewayOptions(options);
  const { forward, onSegment, sampling, onLog = console.error, onError = logFailures(onLog) } = options;
  const metrics = await metricsRouteOf(options);
  const buffer = await openBuffer({ onWarning: onLog, ...bufferOptionsOf(options) });
  try {
    await buffer.ping();
    const droppedSpans: Record<string, number> = {};
    const countDrop = ({ reason, count }: { reason: string; count: number }): void => {
      droppedSpans[reason] = (droppedSpans[reason] ?? 0) + count;
    };
    buffer.onDrop(countDrop);

    const target = forward ? forwardTo(forward, onError) : handTo(onSegment!, onError);
    const { callback, counts, ...destination } = await behindSampling(target, buffer, sampling);
    const outOfPatience = new AbortController();
    const signal = AbortSignal.any([outOfPatience.signal, options.flusher?.signal ?? []].flat());
    const flushOptions: Omit<FlushOptions, 'now'> = {
      ...destination.flushOptions,
      ...options.flusher,
      signal,
      onError: (error) => signal.aborted || destination.flushOptions.onError?.(error),
    };

    const flusher = buffer.startFlusher(callback, flushOptions);
    const listeners = await startListeners(
      buffer,
      {
        ...options,
        // Policies must see OTLP's own status: Sentry's form has no UNSET.
        payload: options.payload ?? ((forward ?? sampling) && 'otlp'),
        metrics,
        onError,
        onDrop: (drop) => (countDrop(drop), options.onDrop?.(drop)),
      },
      options.grpcPort,
    );

    async function stop({ drain }: StopOptions = {}): Promise<GatewaySummary> {
      try {
        await listeners.close();
        if (forward) abortWhenStuck(outOfPatience, () => counts.segments + counts.sampledOut);
        await flusher.stop();
        const undrainedSpans = drain ? await empty(buffer, callback, flushOptions) : 0;
        return { ...counts, droppedSpans, undrainedSpans };
      } finally {
        await buffer.close();
      }
    }
    let stopped: Promise<GatewaySummary> | undefined;
    return { url: listeners.http.url, grpcUrl: listeners.grpc?.url, buffer, stop: (how) => (stopped ??= stop(how)) };
  } catch (error) {
    await buffer.close();
    throw error;
  }
}

async function metricsRouteOf({ metrics }: GatewayOptions): Promise<Exclude<GatewayOptions['metrics'], boolean>> {
  if (metrics !== true) return metrics || undefined;
  // Imported here, so that only a gateway with metrics pays for loading their SDK.
  const scrape = (await import('../telemetry/prometheus.js')).startPrometheus();
  if (scrape) return scrape;
  throw new InvalidOptionError('metrics', "cannot be true beside the program's own meter provider, which gets them.");
}

/** The given options, over those that forwarding and sampling need. */
function bufferOptionsOf({ buffer, forward, sampling }: GatewayOptions): SpansBufferOptions {
  const given = Object.entries(buffer).filter(([, value]) => value !== undefined);
  return {
    ...(forward && { onOverflow: 'split' }),
    ...(sampling && bufferOptionsForSampling(buffer)),
    ...(Object.fromEntries(given) as SpansBufferOptions),
  };
}

async function openBuffer(options: SpansBufferOptions): Promise<SpansBuffer> {
  return options.shards === undefined ? SpansBuffer.open(options) : new SpansBuffer(options);
}

/** Delivers all that the buffer holds, until the options' signal aborts. Returns how many spans are left. */
async function empty(buffer: SpansBuffer, callback: SegmentCallback, options: FlushOptions): Promise<number> {
  for (;;) {
    const { delivered, failed } = await buffer.flushSegments(callback, { ...options, force: true });
    const { spans, segments } = await buffer.stats();
    if (options.signal?.aborted || segments.open + segments.claimed === 0) return spans.buffered;
    if (delivered + failed === 0) await sleep(RETRY_POLL_MS);
  }
}

function abortWhenStuck(controller: AbortController, progress: () => number): void {
  const before = progress();
  setTimeout(
    () => (progress() === before ? controller.abort() : abortWhenStuck(controller, progress)),
    GRACE_MS,
  ).unref();
}
