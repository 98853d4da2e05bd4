import { checkInteger, checkObject, checkOptionalFunction, MAX_TIMER_MS } from '../../buffer/checks.js';
import { InvalidOptionError } from '../../errors.js';
import { callSafely } from '../call-safely.js';
import { checkHeaders, type Headers, type Protocol } from './headers.js';

export interface OtlpSinkOptions {
  /** For HTTP the full URL, such as `http://127.0.0.1:4319/v1/traces`. For gRPC it has no path. */
  url: string | URL;
  /** Default `http`. */
  protocol?: 'http' | 'grpc' | undefined;
  /** Sent with every request. Their values appear in no message. */
  headers?: Readonly<Record<string, string>> | undefined;
  /** A file of more headers, with `name=value` on each line. Like the next three, it is read again when it changes. */
  headersFile?: string | undefined;
  /** A PEM file of the certificates to trust, in place of Node's own. */
  caFile?: string | undefined;
  /** A PEM file of the client's certificate, for mutual TLS. */
  certFile?: string | undefined;
  /** A PEM file of that certificate's key. */
  keyFile?: string | undefined;
  /** Default `gzip`. */
  compression?: 'gzip' | 'none' | undefined;
  /** The largest request before compression; one larger span is still sent, alone. Default 1 MiB. */
  maxRequestBytes?: number | undefined;
  /** How many requests are under way at once. Default 16. */
  concurrency?: number | undefined;
  /** How long one request may take. Default 30 000. */
  timeoutMs?: number | undefined;
  /** How long a segment waits for a failing back end before it is handed back to the flusher. Default 30 000. */
  retryForMs?: number | undefined;
  /** Hears of what the back end said of a request that it accepted in part, or with a warning. Default: `onError`. */
  onPartialSuccess?: ((partial: { rejectedSpans: number; errorMessage: string }) => void) | undefined;
  /** Hears of failures that the sink itself gets over, such as a request that it retries. Default `console.error`. */
  onError?: ((error: Error) => void) | undefined;
}

type FileOption = 'headersFile' | 'caFile' | 'certFile' | 'keyFile';

export interface SinkSettings extends Pick<OtlpSinkOptions, FileOption | 'onPartialSuccess'> {
  url: URL;
  protocol: Protocol;
  headers: Headers;
  compression: 'gzip' | 'none';
  maxRequestBytes: number;
  concurrency: number;
  timeoutMs: number;
  retryForMs: number;
  /** Calls `onError`, and never throws. */
  report: (error: Error) => void;
}

export const SINK_DEFAULTS = {
  protocol: 'http',
  compression: 'gzip',
  // What nginx takes by default, and well below the 4 MiB of gRPC.
  maxRequestBytes: 1024 * 1024,
  // With full requests, 80 MiB a second to a back end that answers in 200 ms.
  concurrency: 16,
  timeoutMs: 30_000,
  retryForMs: 30_000,
} as const;

const URL_FORMS: Record<Protocol, string> = {
  http: 'must be a full http:// or https:// URL, as in http://127.0.0.1:4319/v1/traces.',
  grpc: 'must be an https:// URL without a path for gRPC, or without TLS one such as http://127.0.0.1:4317.',
};

export function resolveSinkSettings(options: OtlpSinkOptions): SinkSettings {
  checkObject('options', options);
  const protocol = checkChoice('protocol', options.protocol ?? SINK_DEFAULTS.protocol, ['http', 'grpc']);
  const url = checkUrl(options.url, protocol);
  const onError = checkOptionalFunction('onError', options.onError) ?? console.error;
  const integer = (name: 'maxRequestBytes' | 'concurrency' | 'timeoutMs' | 'retryForMs'): number =>
    checkInteger(name, options[name] ?? SINK_DEFAULTS[name], 1, MAX_TIMER_MS);
  return {
    url,
    protocol,
    headers: checkHeaders(options.headers ?? {}, protocol),
    headersFile: checkPath('headersFile', options, url),
    caFile: checkPath('caFile', options, url),
    certFile: checkPath('certFile', options, url),
    keyFile: checkPath('keyFile', options, url),
    compression: checkChoice('compression', options.compression ?? SINK_DEFAULTS.compression, ['gzip', 'none']),
    maxRequestBytes: integer('maxRequestBytes'),
    concurrency: integer('concurrency'),
    timeoutMs: integer('timeoutMs'),
    retryForMs: integer('retryForMs'),
    onPartialSuccess: checkOptionalFunction('onPartialSuccess', options.onPartialSuccess),
    report: (error) => callSafely(() => onError(error), console.error),
  };
}

function checkChoice<T extends string>(option: string, given: T, choices: T[]): T {
  if (choices.includes(given)) return given;
  throw new InvalidOptionError(option, `must be "${choices.join('" or "')}".`);
}

function checkUrl(given: string | URL, protocol: Protocol): URL {
  const url = URL.canParse(String(given)) ? new URL(given) : undefined;
  if (!url || !/^https?:$/.test(url.protocol) || (protocol === 'grpc' && url.pathname + url.search !== '/')) {
    throw new InvalidOptionError('url', URL_FORMS[protocol]);
  }
  try {
    decodeURIComponent(`${url.username}:${url.password}`);
  } catch {
    throw new InvalidOptionError('url', 'has a user or password that is not percent-encoded. Write % as %25.');
  }
  return url;
}

function checkPath(option: FileOption, options: OtlpSinkOptions, url: URL): string | undefined {
  const path = options[option];
  if (path === undefined) return undefined;
  // A key that is given in place of its path must not reach a message.
  if (typeof path !== 'string' || /^$|\n|-----BEGIN/.test(path)) {
    throw new InvalidOptionError(option, 'must be the path of a file.');
  }
  if (option !== 'headersFile' && url.protocol !== 'https:') {
    throw new InvalidOptionError(option, 'needs an https:// URL.');
  }
  return path;
}
