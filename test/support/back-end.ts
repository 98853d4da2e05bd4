import type { IncomingHttpHeaders } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { promisify } from 'node:util';
import { gunzipSync } from 'node:zlib';
import {
  Metadata,
  Server,
  ServerCredentials,
  type ServerOptions,
  type ServerUnaryCall,
  type StatusObject,
} from '@grpc/grpc-js';
import { onTestFinished } from 'vitest';
import { listen } from './http.js';
import { OtlpRequest, spansOf } from '../../scripts/otlp-types.js';

export interface Received {
  path: string;
  headers: IncomingHttpHeaders;
  /** After inflating. */
  body: Buffer;
  names: string[];
  at: number;
}

export interface Reply {
  status?: number;
  headers?: Record<string, string>;
  body?: string | Uint8Array;
}

type Answer = Reply | number | 'reset' | undefined;

/** An OTLP back end on loopback. It accepts every request for which `answer` returns nothing. */
export async function startBackEnd(
  answer: (request: Received) => Answer | Promise<Answer> = () => undefined,
  port = 0,
) {
  const requests: Received[] = [];
  /** The names of the spans that it accepted. */
  const accepted: string[] = [];
  const origin = await listen(async (request, response) => {
    const sent = await buffer(request).catch(() => undefined);
    if (!sent) return;
    const body = request.headers['content-encoding'] === 'gzip' ? gunzipSync(sent) : sent;
    const names = spansOf(OtlpRequest.decode(body)).map(({ name }) => name);
    const received = { path: request.url!, headers: request.headers, body, names, at: Date.now() };
    requests.push(received);

    const given = await answer(received);
    if (given === 'reset') return void request.socket.resetAndDestroy();
    const reply: Reply = typeof given === 'number' ? { status: given } : (given ?? {});
    const { status = 200 } = reply;
    if (status === 200) for (const name of names) accepted.push(name);
    response.writeHead(status, { 'content-type': 'application/x-protobuf', ...reply.headers }).end(reply.body);
  }, port);
  return { origin, url: `${origin}/v1/traces`, requests, accepted };
}

export type GrpcReceived = Pick<Received, 'names' | 'at'> & { headers: Record<string, unknown> };

/** A status code, a failure in full, or the message of a success. */
type GrpcAnswer = number | { code: number; details?: string; status?: Buffer } | Buffer | undefined;

/** The same over gRPC, by a library that shares no code with the sink. */
export async function startGrpcBackEnd(
  answer: (request: GrpcReceived) => GrpcAnswer | Promise<GrpcAnswer> = () => undefined,
  options: ServerOptions = {},
) {
  const requests: GrpcReceived[] = [];
  const accepted: string[] = [];
  const server = new Server(options);
  type Respond = (failure: Partial<StatusObject> | null, message?: Buffer) => void;

  async function handle({ request, metadata }: ServerUnaryCall<Buffer, Buffer>, respond: Respond) {
    const names = spansOf(OtlpRequest.decode(request)).map(({ name }) => name);
    const received = { headers: metadata.getMap(), names, at: Date.now() };
    requests.push(received);
    const given = (await answer(received)) ?? Buffer.alloc(0);
    if (Buffer.isBuffer(given)) {
      for (const name of names) accepted.push(name);
      return respond(null, given);
    }
    const { code, details = '', status } = typeof given === 'number' ? { code: given } : given;
    const trailers = new Metadata();
    if (status) trailers.set('grpc-status-details-bin', status);
    respond({ code, details, metadata: trailers });
  }

  const asIs = (bytes: Buffer) => bytes;
  const onCall = (call: ServerUnaryCall<Buffer, Buffer>, respond: Respond) => void handle(call, respond);
  server.register('/opentelemetry.proto.collector.trace.v1.TraceService/Export', onCall, asIs, asIs, 'unary');
  const port = await promisify(server.bindAsync.bind(server))('127.0.0.1:0', ServerCredentials.createInsecure());
  onTestFinished(() => server.forceShutdown());
  return { url: `http://127.0.0.1:${port}`, requests, accepted };
}
