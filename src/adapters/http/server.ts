import { createServer, type RequestListener, type ServerResponse } from 'node:http';
import { createServer as createSecureServer } from 'node:https';
import type { Socket } from 'node:net';
import type { SpansBuffer } from '../../index.js';
import { createHttpHandler } from './handler.js';
import { listen, type ListenOptions, type Port, refuseConnection, resolveServerSettings } from './listening.js';
import type { HttpHandlerOptions } from './options.js';

export interface HttpServerOptions extends HttpHandlerOptions, ListenOptions {
  /** Default 4318; 0 takes a free port. */
  port?: number | undefined;
  /** How long an idle connection stays open. Default 65 000. */
  keepAliveMs?: number | undefined;
}

export interface HttpServer {
  /** Such as `http://127.0.0.1:4318`. */
  url: string;
  port: number;
  /** Stops listening, and resolves once the requests in progress are answered. It leaves the buffer open. */
  close(): Promise<void>;
}

const TIMEOUT_CHECK_MS = 1000;

/** Runs the handler in a server of its own, on loopback unless told otherwise. */
export async function startHttpServer(buffer: SpansBuffer, options: HttpServerOptions = {}): Promise<HttpServer> {
  const port = await listenForHttp(createHttpHandler(buffer, options), options);
  return { url: port.url, port: port.port, close: () => port.close() };
}

export async function listenForHttp(handler: RequestListener, options: HttpServerOptions): Promise<Port> {
  const settings = resolveServerSettings(options);
  const { keyPair, readTimeoutMs, keepAliveMs, drawConnectionAgeMs } = settings;
  const unanswered = new Set<ServerResponse>();
  const tooOldAt = new WeakMap<Socket, number>();
  let closed: Promise<unknown> | undefined;

  // Once closing, a connection that is idle or has sent only half its headers is not worth waiting for.
  function hangUpWhenAnswered(): void {
    if (closed && unanswered.size === 0) listening.cutOff();
  }

  const serverOptions = {
    headersTimeout: readTimeoutMs,
    // The handler times the body itself, so that it can name the cause.
    requestTimeout: 0,
    keepAliveTimeout: keepAliveMs,
    connectionsCheckingInterval: TIMEOUT_CHECK_MS,
  };
  const server = keyPair
    ? createSecureServer({ ...serverOptions, ...keyPair, handshakeTimeout: readTimeoutMs })
    : createServer(serverOptions);
  server.on(keyPair ? 'secureConnection' : 'connection', (socket: Socket) => {
    const { remoteAddress } = socket;
    tooOldAt.set(socket, performance.now() + drawConnectionAgeMs());
    // Node itself answers what it cannot parse, and then ends the socket with the cause.
    socket.on('error', ({ code = '', message }: NodeJS.ErrnoException) => {
      if (!code.startsWith('HPE_') || code === 'HPE_INVALID_EOF_STATE') return;
      refuseConnection(options, remoteAddress, `${message}. This port takes HTTP/1.1${keyPair ? '' : ' without TLS'}.`);
    });
  });
  server.on('request', (request, response) => {
    const isTooOld = performance.now() >= tooOldAt.get(request.socket)!;
    if (closed || isTooOld || options.whyUnready?.()) response.shouldKeepAlive = false;
    unanswered.add(response);
    response.on('close', () => {
      unanswered.delete(response);
      hangUpWhenAnswered();
    });
    handler(request, response);
  });

  const listening = await listen(server, settings, options);
  return {
    ...listening,
    async close() {
      closed ??= new Promise((resolve) => server.close(resolve));
      for (const response of unanswered) response.shouldKeepAlive = false;
      hangUpWhenAnswered();
      await closed;
    },
  };
}
