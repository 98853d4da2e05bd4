import { listenForGrpc } from '../adapters/grpc/server.js';
import { BodyReader } from '../adapters/http/body.js';
import { createHttpHandler, type HttpHandler } from '../adapters/http/handler.js';
import type { Port } from '../adapters/http/listening.js';
import { resolveSettings } from '../adapters/http/options.js';
import { createReceiver, type Receiver } from '../adapters/http/receiver.js';
import { type HttpServerOptions, listenForHttp } from '../adapters/http/server.js';
import type { SpansBuffer } from '../buffer/spans-buffer.js';
import { InvalidOptionError } from '../errors.js';

export interface Listeners extends Pick<Port, 'url' | 'close' | 'cutOff'> {
  grpcUrl: string | undefined;
  /** Gives later requests to another buffer. */
  switchTo(buffer: SpansBuffer): void;
}

/** Starts the HTTP server and, given its port, the gRPC server. They share one limit on the bodies that they hold. */
export async function startListeners(
  firstBuffer: SpansBuffer,
  given: HttpServerOptions,
  grpcPort: number | undefined,
): Promise<Listeners> {
  const options = { ...given, bodies: new BodyReader(resolveSettings(given)) };
  let handler: HttpHandler;
  let grpcReceiver: Receiver;
  function switchTo(buffer: SpansBuffer): void {
    handler = createHttpHandler(buffer, options);
    if (grpcPort !== undefined) grpcReceiver = createReceiver(buffer, 'grpc', options);
  }
  switchTo(firstBuffer);

  const http = await listenForHttp((request, response) => handler(request, response), options);
  const ports = [http];
  try {
    if (grpcPort !== undefined) ports.push(await listenForGrpc(() => grpcReceiver, { ...options, port: grpcPort }));
  } catch (error) {
    await http.close();
    if (!(error instanceof InvalidOptionError) || error.option !== 'port') throw error;
    throw new InvalidOptionError('grpcPort', error.message.slice('port '.length));
  }
  return {
    url: http.url,
    grpcUrl: ports[1]?.url,
    switchTo,
    close: async () => void (await Promise.all(ports.map(({ close }) => close()))),
    cutOff: () => ports.forEach(({ cutOff }) => cutOff()),
  };
}
