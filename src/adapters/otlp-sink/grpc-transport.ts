import {
  type ClientHttp2Session,
  connect,
  constants,
  type IncomingHttpHeaders,
  type OutgoingHttpHeaders,
} from 'node:http2';
import { type GrpcAnswer, meaningOf } from './grpc-answer.js';
import { type Accepted, type Failed, MAX_ANSWER_BYTES, type Transport, type TransportSettings } from './transport.js';

const EXPORT_PATH = '/opentelemetry.proto.collector.trace.v1.TraceService/Export';
/** In MB. Node counts the requests that wait to be written, and its own limit of 10 would fail them. */
const MAX_SESSION_MEMORY = 4096;
/** A load balancer may forget an idle connection without a word, which would cost a request its whole time limit. */
const IDLE_MS = 60_000;
/** `grpc-timeout` has eight digits at most. */
const MAX_GRPC_TIMEOUT_MS = 99_999_999;

/** OTLP over gRPC: one unary method, called on one HTTP/2 connection. */
export class GrpcTransport implements Transport {
  #session: ClientHttp2Session | undefined;

  constructor(private readonly settings: TransportSettings) {}

  async send(body: Uint8Array, given: OutgoingHttpHeaders): Promise<Accepted | Failed> {
    const { compression, timeoutMs } = this.settings;
    const headers = {
      ...given,
      ':method': 'POST',
      ':path': EXPORT_PATH,
      'content-type': 'application/grpc',
      te: 'trailers',
      'grpc-timeout': `${Math.min(timeoutMs, MAX_GRPC_TIMEOUT_MS)}m`,
      ...(compression === 'gzip' && { 'grpc-encoding': 'gzip' }),
    };
    const prefix = Buffer.from([compression === 'gzip' ? 1 : 0, 0, 0, 0, 0]);
    prefix.writeUInt32BE(body.length, 1);
    const message = Buffer.concat([prefix, body]);

    // A server that retires a connection turns away the calls that cross its notice, unread.
    const answer = (await this.#call(message, headers)) ?? (await this.#call(message, headers));
    if (!answer) throw new Error('it turned the call away');
    return meaningOf(answer);
  }

  close(): void {
    this.#session?.close();
  }

  #connect(): ClientHttp2Session {
    if (this.#session && !this.#session.closed && !this.#session.destroyed) return this.#session;
    const { url, tls } = this.settings;
    const session = connect(url.origin, { ...tls, maxSessionMemory: MAX_SESSION_MEMORY });
    // The calls on it fail with the same error.
    session.on('error', () => {});
    session.setTimeout(IDLE_MS, () => session.close());
    session.unref();
    return (this.#session = session);
  }

  /** Resolves to nothing if the server did not read the call. */
  #call(message: Buffer, headers: OutgoingHttpHeaders): Promise<GrpcAnswer | undefined> {
    const { timeoutMs } = this.settings;
    return new Promise((resolve, reject) => {
      const session = this.#connect();
      const stream = session.request(headers);
      const received: IncomingHttpHeaders = {};
      const chunks: Buffer[] = [];
      let size = 0;
      let failure: Error | undefined;

      const timer = setTimeout(() => {
        reject(new Error(`it took over ${timeoutMs} ms`));
        // The connection may be dead. The next call takes a new one, and the others here get their own time.
        session.close();
        setTimeout(() => session.destroy(), timeoutMs).unref();
        stream.destroy();
      }, timeoutMs).unref();

      const receive = (more: IncomingHttpHeaders): void => void Object.assign(received, more);
      stream.on('response', receive).on('trailers', receive);
      stream.on('data', (chunk: Buffer) => {
        if ((size += chunk.length) <= MAX_ANSWER_BYTES) chunks.push(chunk);
      });
      // A server may refuse a request before it has read it all.
      stream.on('end', () => stream.writableFinished || stream.close(constants.NGHTTP2_CANCEL));
      stream.on('error', (error: Error) => (failure = error.cause instanceof Error ? error.cause : error));
      stream.on('close', () => {
        clearTimeout(timer);
        if (received[':status']) resolve({ headers: received, body: Buffer.concat(chunks) });
        else if (stream.rstCode === constants.NGHTTP2_REFUSED_STREAM) resolve(undefined);
        else reject(failure ?? Object.assign(new Error('it closed the connection'), { code: 'ECONNRESET' }));
      });
      stream.end(message);
    });
  }
}
