import { HTTP_DEFAULTS } from '../adapters/http/options.js';
import type { HttpServerOptions } from '../adapters/http/server.js';
import { SpansBuffer } from '../buffer/spans-buffer.js';
import { InvalidOptionError, RedisUnavailableError } from '../errors.js';
import { Admission } from './admission.js';
import { bufferOptionsOf, reachRedis } from './connect.js';
import { type Destination, forwardTo, handTo } from './destination.js';
import { enriching } from './enriching.js';
import { type Listeners, startListeners } from './listeners.js';
import { Log } from './log.js';
import { checkGatewayOptions, type GatewayOptions } from './options.js';
import { sample } from './sampling.js';
import { resolveStopSettings, type Running, shutDown, type StopOptions } from './shutdown.js';
import { watch } from './watch.js';

export interface Gateway {
  /** Of the HTTP server, such as `http://127.0.0.1:4318`. */
  readonly url: string;
  /** Of the gRPC server, given `grpcPort`. */
  readonly grpcUrl: string | undefined;
  /** For `stats()` and the like. `stop()` closes it. */
  readonly buffer: SpansBuffer;
  /** Judges by these options from now on. If they are bad, it throws, and the old ones stay. */
  updateSampling(options: NonNullable<GatewayOptions['sampling']>): void;
  /** Turns unready, answers the requests in progress, finishes the running deliveries, and closes all that it opened. */
  stop(options?: StopOptions): Promise<GatewaySummary>;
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

/** Takes spans from Sentry SDKs and OTLP exporters, holds them in Redis, and passes on their segments. */
export async function startGateway(options: GatewayOptions): Promise<Gateway> {
  checkGatewayOptions(options);
  const log = new Log(options.onLog ?? console.error);
  const { forward, onSegment, sampling, onError = log.failure } = options;
  const droppedSpans: Record<string, number> = {};
  const countDrop = ({ reason, count }: { reason: string; count: number }): void => {
    droppedSpans[reason] = (droppedSpans[reason] ?? 0) + count;
  };
  const admission = new Admission(log);
  admission.refusal = new RedisUnavailableError('it has not answered since the start');
  let whyUnready: string | undefined = 'The gateway is waiting for Redis.';

  const serverOptions: HttpServerOptions = {
    ...options,
    // Policies must see OTLP's own status: Sentry's form has no UNSET.
    payload: options.payload ?? ((forward ?? sampling) && 'otlp'),
    errorsAsSpans: options.errorsAsSpans ?? !!(forward ?? sampling),
    lingerMs: options.lingerMs ?? HTTP_DEFAULTS.gatewayLingerMs,
    metrics: await metricsRouteOf(options),
    admit: admission.admit,
    whyUnready: () => whyUnready,
    onError,
    onRefusal: options.onRefusal ?? ((refusal) => log.refusal(refusal)),
    onDrop: (drop) => (countDrop(drop), options.onDrop?.(drop)),
  };
  const bufferOptions = bufferOptionsOf(options);
  const { onWarning = log.say } = bufferOptions;
  let buffer = new SpansBuffer({ ...bufferOptions, onWarning });
  let listeners: Listeners | undefined;
  try {
    // The ports open first, so that probes and scrapes get answers while Redis is away.
    listeners = await startListeners(buffer, serverOptions, options.grpcPort);
    const shards = await reachRedis(buffer, options, log, listeners.url);
    if (shards && shards !== buffer.options.shards && bufferOptions.shards === undefined) {
      void buffer.close();
      buffer = new SpansBuffer({ ...bufferOptions, onWarning, shards });
      listeners.switchTo(buffer);
    }
    buffer.onDrop(countDrop);

    const target = forward ? forwardTo(forward, onError) : handTo(onSegment!, onError);
    const sampler = sampling && (await sample(buffer, sampling, target.counts));
    const flushing = startFlushing(buffer, enriching(target, options.enrich), options);
    const running: Running = { ...flushing, listeners, buffer, log, isForwarding: !!forward };
    const stopping = new AbortController();
    whyUnready = admission.refusal = undefined;
    void watch(buffer, admission, log, stopping.signal);

    let stopped: Promise<number> | undefined;
    return {
      url: listeners.url,
      grpcUrl: listeners.grpcUrl,
      buffer,
      updateSampling(next) {
        if (!sampler) throw new InvalidOptionError('sampling', 'was not given at the start, so it cannot be updated.');
        sampler.update(next);
      },
      async stop(how = {}) {
        const settings = resolveStopSettings(how);
        whyUnready = 'The gateway is stopping.';
        stopping.abort();
        const undrainedSpans = await (stopped ??= shutDown(running, settings));
        return { ...target.counts, droppedSpans, undrainedSpans };
      },
    };
  } catch (error) {
    listeners?.cutOff();
    buffer.store.connection.close();
    void buffer.close();
    await listeners?.close();
    throw error;
  }
}

function startFlushing(
  buffer: SpansBuffer,
  chosen: Destination,
  { flusher: given, sampling }: GatewayOptions,
): Pick<Running, 'destination' | 'flusher' | 'abortDeliveries'> {
  const cutOff = new AbortController();
  const signal = AbortSignal.any([cutOff.signal, given?.signal ?? []].flat());
  const onError = (error: Error): unknown => signal.aborted || chosen.flushOptions.onError?.(error);
  const flushOptions = { ...chosen.flushOptions, ...given, signal, onError };
  return {
    destination: { ...chosen, flushOptions },
    flusher: buffer.startFlusher(chosen.callback, {
      intervalMs: intervalOf(buffer.options, !!sampling),
      ...flushOptions,
    }),
    abortDeliveries: () => cutOff.abort(),
  };
}

/**
 * Each look costs script calls on every shard, so a sampler looks as rarely as adds a tenth to its wait. Where every
 * segment is read, more looks hold fewer in memory at once.
 */
function intervalOf({ rootTimeoutMs, timeoutMs }: SpansBuffer['options'], isSampling: boolean): number {
  const tenthMs = Math.min(rootTimeoutMs, timeoutMs, 10_000) / 10;
  return Math.max(Math.round(isSampling ? tenthMs : tenthMs / 4), 100);
}

async function metricsRouteOf({ metrics }: GatewayOptions): Promise<HttpServerOptions['metrics']> {
  if (metrics !== true) return metrics || undefined;
  // Imported here, so that only a gateway with metrics pays for loading their SDK.
  const scrape = (await import('../telemetry/prometheus.js')).startPrometheus();
  if (scrape) return scrape;
  throw new InvalidOptionError('metrics', "cannot be true beside the program's own meter provider, which gets them.");
}
