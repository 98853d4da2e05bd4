import type { IncomingHttpHeaders } from 'node:http2';
import { unescape } from 'node:querystring';
import { gunzipSync } from 'node:zlib';
import { readOtlpResponse, readRetryDelayMs } from '../../formats/otlp/responses.js';
import { type Accepted, CHECK_CREDENTIALS, type Failed, failureOf, MAX_ANSWER_BYTES, TOO_LARGE } from './transport.js';

export interface GrpcAnswer {
  /** With the trailers. */
  headers: IncomingHttpHeaders;
  body: Buffer;
}

type Meaning = Pick<Failed, 'status' | 'kind' | 'advice' | 'blamesRequest'>;

const CHECK_URL = 'Check the URL: it must lead to a port that takes traces as OTLP over gRPC.';

/** The codes that the OTLP specification retries are `unavailable`. */
const CODES: Readonly<Record<string, Meaning>> = {
  1: { status: 'CANCELLED', kind: 'unavailable' },
  2: { status: 'UNKNOWN', kind: 'refused' },
  3: { status: 'INVALID_ARGUMENT', kind: 'refused', blamesRequest: true },
  4: { status: 'DEADLINE_EXCEEDED', kind: 'unavailable' },
  5: { status: 'NOT_FOUND', kind: 'misconfigured', advice: CHECK_URL },
  6: { status: 'ALREADY_EXISTS', kind: 'refused', blamesRequest: true },
  7: { status: 'PERMISSION_DENIED', kind: 'misconfigured', advice: CHECK_CREDENTIALS },
  // The specification retries this only with a delay. Rate limiters often give none, and no span is at fault.
  8: { status: 'RESOURCE_EXHAUSTED', kind: 'unavailable' },
  9: { status: 'FAILED_PRECONDITION', kind: 'refused' },
  10: { status: 'ABORTED', kind: 'unavailable' },
  11: { status: 'OUT_OF_RANGE', kind: 'unavailable' },
  12: {
    status: 'UNIMPLEMENTED',
    kind: 'misconfigured',
    advice: `${CHECK_URL} If it cannot take gzip, set the compression to none.`,
  },
  13: { status: 'INTERNAL', kind: 'refused' },
  14: { status: 'UNAVAILABLE', kind: 'unavailable' },
  15: { status: 'DATA_LOSS', kind: 'unavailable' },
  16: { status: 'UNAUTHENTICATED', kind: 'misconfigured', advice: CHECK_CREDENTIALS },
};
/** What gRPC's libraries answer to a message over their limit. Rust's has the second. */
const SIZE_CODES = ['8', '11'];
/** A message starts with a flag for compression, and its length. */
const PREFIX_BYTES = 5;

export function meaningOf({ headers, body }: GrpcAnswer): Accepted | Failed {
  const text = (name: string): string => String(headers[name] ?? '');
  const code = text('grpc-status');
  if (code === '') return withoutStatus(headers);
  if (code === '0') return { kind: 'accepted', rejectedSpans: 0, errorMessage: '', ...partialSuccessIn(body) };

  const meaning = CODES[code] ?? CODES[2]!;
  const explanation = unescape(text('grpc-message'));
  const retryAfterMs = readRetryDelayMs(Buffer.from(text('grpc-status-details-bin'), 'base64'));
  if (SIZE_CODES.includes(code) && retryAfterMs === undefined && TOO_LARGE.test(explanation)) {
    return { ...meaning, explanation, kind: 'refused', isTooLarge: true, blamesRequest: true };
  }
  return { ...meaning, explanation, retryAfterMs };
}

/** The answer of a proxy, of a server that does not speak gRPC, or of one that broke off. */
function withoutStatus(headers: IncomingHttpHeaders): Failed {
  const status = Number(headers[':status']);
  if (headers['content-type']?.startsWith('application/grpc') && status === 200) {
    return { kind: 'unavailable', status: 'only in part', explanation: '' };
  }
  const failure = failureOf(status, headers, '');
  const advice = failure.kind === 'misconfigured' ? CHECK_URL : undefined;
  return { advice, ...failure, status: `HTTP's ${status} and no status of gRPC` };
}

/** The status stands, even if the message cannot be read. */
function partialSuccessIn(body: Buffer): Partial<Omit<Accepted, 'kind'>> | undefined {
  const message = body.subarray(PREFIX_BYTES);
  try {
    // Servers answer in the compression of the request.
    return readOtlpResponse('protobuf', body[0] ? gunzipSync(message, { maxOutputLength: MAX_ANSWER_BYTES }) : message);
  } catch {
    return undefined;
  }
}
