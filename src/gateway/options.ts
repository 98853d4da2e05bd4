import { isLoopback, resolveServerSettings } from '../adapters/http/listening.js';
import type { HttpHandlerOptions } from '../adapters/http/options.js';
import type { HttpServerOptions } from '../adapters/http/server.js';
import { type OtlpSinkOptions, resolveSinkSettings } from '../adapters/otlp-sink/options.js';
import { checkFunction, checkInteger, checkObject, checkOptionalFunction } from '../buffer/checks.js';
import type { SpansBufferOptions } from '../buffer/options.js';
import { InvalidOptionError } from '../errors.js';
import type { SamplingOptions } from '../sampling/sampler.js';
import type { FlushOptions, SegmentCallback } from '../types.js';

/** The options of the HTTP server, which the gRPC server shares, and these. */
export interface GatewayOptions extends Omit<HttpServerOptions, 'metrics'> {
  /** The gateway opens and closes this buffer. Without `shards`, it takes the number that Redis has for the prefix. */
  buffer: SpansBufferOptions;
  /** Also takes OTLP over gRPC, on this port; 0 takes a free one. */
  grpcPort?: number | undefined;
  /** Sends segments to an OTLP back end. Give this or `onSegment`. */
  forward?: OtlpSinkOptions | undefined;
  /** Takes each segment, as a flusher's callback does. Give this or `forward`. */
  onSegment?: SegmentCallback | undefined;
  /** Passes on only the traces that these policies keep. */
  sampling?: SamplingOptions | undefined;
  /** Passes each segment through `enrichSegment` on its way out. */
  enrich?: boolean | undefined;
  /** Replaces what the gateway would choose for its flusher. */
  flusher?: Omit<FlushOptions, 'now' | 'force' | 'onError'> | undefined;
  /** `true` installs a global meter provider and serves it at `/metrics`. A function answers that route itself. */
  metrics?: boolean | HttpHandlerOptions['metrics'];
  /** Waits for a Redis that does not answer yet, with the ports open and unready. By default the start fails. */
  waitForRedis?: boolean | undefined;
  /** Gives up a start that is waiting for Redis. It does not stop a gateway that has started. */
  signal?: AbortSignal | undefined;
  /** Takes each line of the log. Default `console.error`. */
  onLog?: ((line: string) => void) | undefined;
  /** Hears of every failure of the receivers, the flusher and the sink. By default they are logged, at a bounded rate. */
  onError?: ((error: Error) => void) | undefined;
}

/** Refuses bad options before anything is started. The buffer and the sampler check their own. */
export function checkGatewayOptions(options: GatewayOptions): void {
  checkObject('options', options);
  const { buffer, grpcPort, forward, onSegment, flusher, metrics } = options;
  checkObject('buffer', buffer);
  if (flusher !== undefined) checkObject('flusher', flusher);
  for (const name of ['onLog', 'onError', 'onDrop'] as const) checkOptionalFunction(name, options[name]);
  if (grpcPort !== undefined) checkInteger('grpcPort', grpcPort, 0, 65_535);
  const address = resolveServerSettings({ ...options, metrics: typeof metrics === 'boolean' ? undefined : metrics });

  if ((forward === undefined) === (onSegment === undefined)) {
    throw new InvalidOptionError('forward', 'or onSegment must say where segments go. Give exactly one of them.');
  }
  if (forward) checkNotOwnAddress(resolveSinkSettings(forward).url, address.host, [address.port, grpcPort]);
  else checkFunction('onSegment', onSegment);
}

/** Its own spans would come back as duplicates of those that it is sending, be accepted, and so be deleted. */
function checkNotOwnAddress(url: URL, host: string, ports: (number | undefined)[]): void {
  const target = url.hostname.replace(/^\[|\]$/g, '');
  const isOwnHost =
    target === host ||
    (isLoopback(target) && ['0.0.0.0', '::', 'localhost'].includes(host)) ||
    (isLoopback(host) && ['0.0.0.0', 'localhost'].includes(target));
  if (isOwnHost && ports.includes(Number(url.port || (url.protocol === 'https:' ? 443 : 80)))) {
    throw new InvalidOptionError('forward', 'names this server itself. Give the URL of the back end, or another port.');
  }
}
