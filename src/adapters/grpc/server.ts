import { createSecureServer, createServer, type ServerHttp2Session } from 'node:http2';
import type { SpansBuffer } from '../../index.js';
import { listen, type Port, refuseConnection, resolveServerSettings } from '../http/listening.js';
import { createReceiver, type Receiver } from '../http/receiver.js';
import type { HttpServerOptions } from '../http/server.js';
import { answerCall } from './export-call.js';

type HttpOnly = 'dsnKeys' | 'allowedOrigins' | 'tunnelPath' | 'onItem' | 'metrics' | 'metricsToken' | 'keepAliveMs';

export interface GrpcServerOptions extends Omit<HttpServerOptions, HttpOnly> {
  /** Default 4317; 0 takes a free port. */
  port?: number | undefined;
}

export interface GrpcServer {
  /** Such as `http://127.0.0.1:4317`, which is how exporters spell gRPC; `https` with TLS. */
  url: string;
  port: number;
  /** Stops listening, and resolves once the calls in progress are answered. It leaves the buffer open. */
  close(): Promise<void>;
}

const DEFAULT_PORT = 4317;
// HTTP/2's own window of 64 KiB would cost a batch of spans several round trips.
const WINDOW_BYTES = 1024 * 1024;
const MAX_CALLS_PER_CONNECTION = 256;
const IDLE_MS = 300_000;
const HANG_UP_MS = 1000;

/** Takes OTLP over gRPC, on loopback unless told otherwise, and answers success once Redis holds the spans. */
export async function startGrpcServer(buffer: SpansBuffer, options: GrpcServerOptions = {}): Promise<GrpcServer> {
  const receiver = createReceiver(buffer, 'grpc', options);
  const { url, port, close } = await listenForGrpc(() => receiver, options);
  return { url, port, close };
}

export async function listenForGrpc(currentReceiver: () => Receiver, options: GrpcServerOptions): Promise<Port> {
  const serverSettings = resolveServerSettings({ ...options, port: options.port ?? DEFAULT_PORT });
  const { keyPair, readTimeoutMs, drawConnectionAgeMs } = serverSettings;
  const sessions = new Set<ServerHttp2Session>();
  const calls = new Set<Promise<unknown>>();
  let closed: Promise<void> | undefined;

  const settings = { initialWindowSize: WINDOW_BYTES, maxConcurrentStreams: MAX_CALLS_PER_CONNECTION };
  const server = keyPair
    ? createSecureServer({ settings, ...keyPair, handshakeTimeout: readTimeoutMs })
    : createServer({ settings });
  server.on('session', (session) => {
    sessions.add(session.on('close', () => sessions.delete(session)));
    session.setLocalWindowSize(4 * WINDOW_BYTES);
    session.setTimeout(IDLE_MS, () => session.destroy());
    const { remoteAddress } = session.socket;
    session.on('error', ({ code, message }: NodeJS.ErrnoException) => {
      if (code !== 'ERR_HTTP2_ERROR') return;
      refuseConnection(options, remoteAddress, `${message}. This port takes gRPC${keyPair ? '' : ' without TLS'}.`);
    });
    const ageMs = drawConnectionAgeMs();
    if (ageMs === Infinity) return;
    // Closing sends GOAWAY. A client repeats a call that crosses it, but only once, so a new connection must not close
    // before it has taken one.
    session.once('stream', () => {
      const timer = setTimeout(() => session.close(), ageMs).unref();
      session.on('close', () => clearTimeout(timer));
    });
  });
  server.on('stream', (stream, headers) => {
    // A call that its sender cancels is no failure of this side.
    stream.on('error', () => {});
    const receiver = currentReceiver();
    const call = answerCall(stream, headers, receiver)
      .catch((error: unknown) => receiver.intake.report(error))
      .finally(() => calls.delete(call));
    calls.add(call);
  });

  async function close(): Promise<void> {
    const ended = new Promise((resolve) => server.close(resolve));
    for (const session of sessions) session.close();
    while (calls.size > 0) await Promise.all(calls);
    const timer = setTimeout(listening.cutOff, HANG_UP_MS);
    await ended;
    clearTimeout(timer);
  }

  const listening = await listen(server, serverSettings, options);
  return { ...listening, close: () => (closed ??= close()) };
}
