import type { IncomingHttpHeaders } from 'node:http';
import type { TlsFiles } from '../../tls.js';

/** Carries requests to a back end in one protocol. None of its connections keeps the process alive. */
export interface Transport {
  /** `body` is already compressed. Rejects when there is no answer. */
  send(body: Uint8Array, headers: Readonly<Record<string, string>>): Promise<Accepted | Failed>;
  /** Ends its connections, once the requests on them are answered. */
  close(): void;
}

export interface TransportSettings {
  url: URL;
  compression: 'gzip' | 'none';
  timeoutMs: number;
  tls: TlsFiles;
}

export interface Accepted {
  kind: 'accepted';
  rejectedSpans: number;
  errorMessage: string;
}

export interface Failed {
  /**
   * - `unavailable`: the same request may pass later.
   * - `refused`: the cause may be in the request's spans.
   * - `misconfigured`: no request can pass until the operator acts.
   */
  kind: 'unavailable' | 'refused' | 'misconfigured';
  /** Such as `400` or `INVALID_ARGUMENT`. */
  status: string;
  /** The back end's own words, which may repeat a secret. */
  explanation: string;
  advice?: string | undefined;
  retryAfterMs?: number | undefined;
  /** A smaller request may pass. */
  isTooLarge?: boolean;
  /** The status says that the request is wrong, and not that the back end failed. */
  blamesRequest?: boolean;
}

/** An answer's body is cut off past this. */
export const MAX_ANSWER_BYTES = 1024 * 1024;
export const CHECK_CREDENTIALS = 'Check the credentials in the headers.';

/** How servers word a limit on a request's size, where their status does not tell it from other causes. */
export const TOO_LARGE = /larger than max|too large|exceeds (the )?max.* size|send smaller/i;

/** What a status of HTTP means, from a back end or from a proxy in front of it. */
export function failureOf(status: number, headers: IncomingHttpHeaders, explanation: string): Failed {
  const failure = { status: String(status), explanation };
  // The OTLP specification's list.
  if ([429, 502, 503, 504].includes(status)) {
    return { ...failure, kind: 'unavailable', retryAfterMs: waitOf(headers['retry-after']) };
  }
  // What back ends answer to spans that they cannot take.
  if ([400, 413, 422, 500].includes(status)) {
    const isTooLarge = status === 413 || TOO_LARGE.test(explanation);
    return { ...failure, kind: 'refused', isTooLarge, blamesRequest: status < 500 };
  }
  return { ...failure, kind: 'misconfigured', ...([401, 403].includes(status) && { advice: CHECK_CREDENTIALS }) };
}

/** `Retry-After` is a number of seconds, or a date. */
function waitOf(retryAfter = ''): number {
  const ms = /^\d+(\.\d+)?$/.test(retryAfter) ? Number(retryAfter) * 1000 : Date.parse(retryAfter) - Date.now();
  return ms > 0 ? ms : 0;
}
