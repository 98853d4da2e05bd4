export { createHttpHandler, type HttpHandler } from './adapters/http/handler.js';
export type { HttpHandlerOptions, RefusedRequest } from './adapters/http/options.js';
export type { TlsOptions } from './adapters/http/tls.js';
export { type HttpServer, type HttpServerOptions, startHttpServer } from './adapters/http/server.js';
export type { RateLimit, ReceiverDrop, ReceiverDropReason } from './adapters/intake.js';
export type { EnvelopeItem } from './formats/sentry/envelope.js';
