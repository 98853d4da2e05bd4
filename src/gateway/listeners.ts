import { type GrpcServer, startGrpcServer } from '../adapters/grpc/server.js';
import { BodyReader } from '../adapters/http/body.js';
import { resolveSettings } from '../adapters/http/options.js';
import { type HttpServer, type HttpServerOptions, startHttpServer } from '../adapters/http/server.js';
import type { SpansBuffer } from '../buffer/spans-buffer.js';
import { InvalidOptionError } from '../errors.js';

export interface Listeners {
  http: HttpServer;
  grpc: GrpcServer | undefined;
  close(): Promise<void>;
}

/** Starts the HTTP server and, given its port, the gRPC server. They share one limit on the bodies that they hold. */
export async function startListeners(
  buffer: SpansBuffer,
  given: HttpServerOptions,
  grpcPort: number | undefined,
): Promise<Listeners> {
  const options = { ...given, bodies: new BodyReader(resolveSettings(given)) };
  const http = await startHttpServer(buffer, options);
  let grpc: GrpcServer | undefined;
  try {
    if (grpcPort !== undefined) grpc = await startGrpcServer(buffer, { ...options, port: grpcPort });
  } catch (error) {
    await http.close();
    if (!(error instanceof InvalidOptionError) || error.option !== 'port') throw error;
    throw new InvalidOptionError('grpcPort', error.message.slice('port '.length));
  }
  return { http, grpc, close: async () => void (await Promise.all([http.close(), grpc?.close()])) };
}
