// The one unary method of OTLP's trace service, on gRPC's framing over HTTP/2.
import type { IncomingHttpHeaders, OutgoingHttpHeaders, ServerHttp2Stream } from 'node:http2';
import { quote } from '../../errors.js';
import { writeOtlpResponse, writeOtlpStatus } from '../../formats/otlp/responses.js';
import type { Encoding } from '../http/body.js';
import { checkBearerToken } from '../http/credentials.js';
import { type PartialSuccess, type Receiver, storeOtlp } from '../http/receiver.js';
import { otlpStatusOf, Refusal, refusalFor } from '../http/refusal.js';
import { adviceOnOtherSignal } from '../other-signals.js';
import { receiverMetrics } from '../receiver-metrics.js';
import { grpcCodeOf } from './codes.js';

const EXPORT_PATH = '/opentelemetry.proto.collector.trace.v1.TraceService/Export';
const ENCODINGS = ['identity', 'gzip', 'deflate', 'zstd', 'snappy'] as const satisfies Encoding[];
const ANSWER_HEADERS = { ':status': 200, 'content-type': 'application/grpc', 'grpc-accept-encoding': ENCODINGS.join() };
/** A message starts with a flag for compression, and its length. */
const PREFIX_BYTES = 5;
/** Clients take 8 KiB of trailers, and a byte of the message can take four and a third of them. */
const MAX_MESSAGE_BYTES = 1024;
const LINGER_MS = 2000;

/** Answers one call. Its metric has the status that HTTP would have given. */
export async function answerCall(
  stream: ServerHttp2Stream,
  headers: IncomingHttpHeaders,
  receiver: Receiver,
): Promise<void> {
  const address = stream.session?.socket.remoteAddress;
  let status = 200;
  try {
    succeed(stream, await exportSpans(stream, headers, receiver));
  } catch (error) {
    const refusal = refusalFor(error);
    if (refusal.status >= 500) receiver.intake.report(error);
    status = otlpStatusOf(refusal);
    // Any other client would take gRPC's 200 for a success.
    refuse(stream, isGrpc(headers) ? statusHeaders(refusal) : { ':status': refusal.status });
    const refused = { address, path: headers[':path']?.split('?')[0], status, message: refusal.message };
    receiver.intake.notify(() => receiver.options.onRefusal?.(refused));
  }
  receiverMetrics().requests.add(1, { route: 'grpc', status });
}

function isGrpc(headers: IncomingHttpHeaders): boolean {
  return headers[':method'] === 'POST' && /^application\/grpc(\+proto)?($|;)/i.test(headers['content-type'] ?? '');
}

async function exportSpans(
  stream: ServerHttp2Stream,
  headers: IncomingHttpHeaders,
  receiver: Receiver,
): Promise<PartialSuccess | undefined> {
  if (!isGrpc(headers)) throw new Refusal(415, 'This port takes only gRPC.');
  const path = headers[':path'] ?? '';
  if (path !== EXPORT_PATH) {
    throw new Refusal(
      404,
      adviceOnOtherSignal(path) ?? `There is no method ${quote(path)}. Only traces are taken here.`,
    );
  }
  checkBearerToken(headers, receiver.settings);

  return receiver.bodies.withShare(stream.session ?? stream, async (body) => {
    const framed = await body.receive(stream, PREFIX_BYTES);
    if (framed.length < PREFIX_BYTES || framed.readUInt32BE(1) !== framed.length - PREFIX_BYTES) {
      throw new Refusal(400, 'The call must hold exactly one whole message.');
    }
    const message = await body.inflate(framed.subarray(PREFIX_BYTES), encodingOf(framed.readUInt8(), headers));
    await body.linger();
    return storeOtlp(receiver, message, 'protobuf', null);
  });
}

function encodingOf(flag: number, headers: IncomingHttpHeaders): Encoding {
  if (flag === 0) return 'identity';
  const name = String(headers['grpc-encoding'] ?? 'identity');
  if (flag > 1 || name === 'identity') throw new Refusal(400, "The message's flag does not match its grpc-encoding.");
  const encoding = ENCODINGS.find((known) => known === name);
  if (!encoding)
    throw new Refusal(415, `grpc-encoding ${quote(name)} is not supported. Use gzip, deflate, zstd or snappy.`);
  return encoding;
}

function succeed(stream: ServerHttp2Stream, partial: PartialSuccess | undefined): void {
  if (stream.closed || stream.destroyed) return;
  const message = writeOtlpResponse('protobuf', partial);
  const prefix = Buffer.alloc(PREFIX_BYTES);
  prefix.writeUInt32BE(message.length, 1);
  stream.respond(ANSWER_HEADERS, { waitForTrailers: true });
  stream.once('wantTrailers', () => stream.destroyed || stream.sendTrailers({ 'grpc-status': 0 }));
  stream.end(Buffer.concat([prefix, message]));
}

function refuse(stream: ServerHttp2Stream, headers: OutgoingHttpHeaders): void {
  if (stream.closed || stream.destroyed) return;
  stream.respond(headers, { endStream: true });
  // A sender that is still writing gets time to read the refusal.
  stream.resume();
  setTimeout(() => stream.close(), LINGER_MS).unref();
}

function statusHeaders(refusal: Refusal): OutgoingHttpHeaders {
  const code = grpcCodeOf(refusal);
  const message = Buffer.from(refusal.message).toString('utf8', 0, MAX_MESSAGE_BYTES);
  // An exporter retries RESOURCE_EXHAUSTED only with a RetryInfo, which tells a rate limit from a message too large.
  const retryAfterMs = refusal.backOff?.retryAfterMs;
  const details = retryAfterMs === undefined ? undefined : writeOtlpStatus('protobuf', { code, message, retryAfterMs });
  return {
    ...ANSWER_HEADERS,
    'grpc-status': code,
    'grpc-message': message.replace(/[^ -$&-~]+/g, encodeURIComponent),
    ...(details && { 'grpc-status-details-bin': details.toString('base64').replace(/=+$/, '') }),
  };
}
