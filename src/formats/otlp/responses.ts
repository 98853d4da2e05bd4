import { InvalidInputError } from '../../errors.js';
import { toBuffer } from '../bytes.js';
import { type JsonObject, objectOrEmpty, parseObject } from '../json/values.js';
import { Fields, SIZED, tagOf, VARINT } from '../protobuf/fields.js';
import { ProtobufWriter } from '../protobuf/writer.js';
import { messageIn } from './values.js';

/** A response takes the encoding of its request. */
export type OtlpEncoding = 'json' | 'protobuf';

// A partial success and a `google.rpc.Status` both have a number in field 1 and a message in field 2.
const NUMBER = tagOf(1, VARINT);
const MESSAGE = tagOf(2, SIZED);
const PARTIAL_SUCCESS = tagOf(1, SIZED);
const DETAILS = tagOf(3, SIZED);
const ANY = { typeUrl: tagOf(1, SIZED), value: tagOf(2, SIZED) };
const RETRY_DELAY = tagOf(1, SIZED);
const DURATION = { seconds: tagOf(1, VARINT), nanos: tagOf(2, VARINT) };
const RETRY_INFO = 'type.googleapis.com/google.rpc.RetryInfo';

/** Writes the body of a 200 answer: an `ExportTraceServiceResponse`, with a partial success if there is one. */
export function writeOtlpResponse(
  encoding: OtlpEncoding,
  { rejectedSpans = 0, errorMessage = '' }: { rejectedSpans?: number; errorMessage?: string | undefined } = {},
): Buffer {
  const isFullSuccess = rejectedSpans === 0 && errorMessage === '';
  if (encoding === 'json') {
    // Protobuf's JSON has 64-bit integers as text.
    const partialSuccess = { rejectedSpans: String(rejectedSpans), errorMessage: errorMessage.toWellFormed() };
    return Buffer.from(JSON.stringify(isFullSuccess ? {} : { partialSuccess }));
  }
  const out = new ProtobufWriter();
  if (!isFullSuccess) out.sized(PARTIAL_SUCCESS, writePair(rejectedSpans, errorMessage).written());
  return out.written();
}

/**
 * Writes the body of a 4xx or 5xx answer: a `google.rpc.Status`, whose `code` is a gRPC status code. `retryAfterMs`
 * adds the `RetryInfo` by which a gRPC client learns how long to wait.
 */
export function writeOtlpStatus(
  encoding: OtlpEncoding,
  { code, message, retryAfterMs }: { code: number; message: string; retryAfterMs?: number | undefined },
): Buffer {
  const delayMs = retryAfterMs === undefined ? undefined : Math.ceil(retryAfterMs);
  if (encoding === 'json') {
    const details = delayMs === undefined ? undefined : [{ '@type': RETRY_INFO, retryDelay: `${delayMs / 1000}s` }];
    return Buffer.from(JSON.stringify({ code, message: message.toWellFormed(), details }));
  }
  const out = writePair(code, message);
  if (delayMs !== undefined) {
    const detail = out.open(DETAILS);
    out.string(ANY.typeUrl, RETRY_INFO);
    const retryInfo = out.open(ANY.value);
    const delay = out.open(RETRY_DELAY);
    out.integer(DURATION.seconds, Math.floor(delayMs / 1000));
    out.integer(DURATION.nanos, (delayMs % 1000) * 1e6);
    for (const start of [delay, retryInfo, detail]) out.close(start);
  }
  return out.written();
}

/** Reads the body of a 200 answer. Gives nothing if it is not such a message. */
export function readOtlpResponse(
  encoding: OtlpEncoding,
  body: Uint8Array,
): { rejectedSpans: number; errorMessage: string } | undefined {
  let pair: Pair | undefined;
  if (encoding === 'json') {
    const response = parseOrNothing(body);
    const partial = objectOrEmpty(response?.partialSuccess ?? response?.partial_success);
    const { rejectedSpans = partial.rejected_spans, errorMessage = partial.error_message } = partial;
    pair = response && toPair(rejectedSpans, errorMessage);
  } else {
    const fields = new Fields(toBuffer(body));
    const partial = messageIn(fields, PARTIAL_SUCCESS);
    pair = fields.fault === undefined ? readPair(partial) : undefined;
  }
  return pair && { rejectedSpans: pair[0], errorMessage: pair[1] };
}

/** Reads the body of a 4xx or 5xx answer. Gives nothing if it is not a `google.rpc.Status` that says something. */
export function readOtlpStatus(
  encoding: OtlpEncoding,
  body: Uint8Array,
): { code: number; message: string } | undefined {
  const status = encoding === 'json' ? parseOrNothing(body) : undefined;
  const pair = encoding === 'json' ? toPair(status?.code, status?.message) : readPair(new Fields(toBuffer(body)));
  return pair && (pair[0] !== 0 || pair[1] !== '') ? { code: pair[0], message: pair[1] } : undefined;
}

/** How long a `google.rpc.Status` in protobuf asks its reader to wait, if it has a `RetryInfo`. */
export function readRetryDelayMs(status: Uint8Array): number | undefined {
  const fields = new Fields(toBuffer(status));
  while (fields.seek(DETAILS)) {
    const type = fields.inner();
    if (!type.seek(ANY.typeUrl) || type.text() !== RETRY_INFO) continue;
    const delay = messageIn(messageIn(fields.inner(), ANY.value), RETRY_DELAY);
    let ms = 0;
    while (delay.next()) {
      if (delay.tag === DURATION.seconds) ms += Number(delay.int64()) * 1000;
      else if (delay.tag === DURATION.nanos) ms += Number(delay.int64()) / 1e6;
    }
    return ms;
  }
  return undefined;
}

type Pair = [number: number, message: string];

function writePair(number: number, message: string): ProtobufWriter {
  const out = new ProtobufWriter();
  out.integer(NUMBER, number);
  out.string(MESSAGE, message);
  return out;
}

function readPair(fields: Fields): Pair | undefined {
  const pair: Pair = [0, ''];
  while (fields.next()) {
    if (fields.tag === NUMBER) pair[0] = Math.max(Number(fields.int64()), 0);
    else if (fields.tag === MESSAGE) pair[1] = fields.text();
  }
  return fields.fault === undefined ? pair : undefined;
}

function toPair(number: unknown, message: unknown): Pair {
  const value = typeof number === 'string' || typeof number === 'number' ? Number(number) : 0;
  return [Number.isInteger(value) && value > 0 ? value : 0, typeof message === 'string' ? message : ''];
}

function parseOrNothing(body: Uint8Array): JsonObject | undefined {
  try {
    return parseObject(body, 'The answer');
  } catch (error) {
    if (error instanceof InvalidInputError) return undefined;
    throw error;
  }
}
