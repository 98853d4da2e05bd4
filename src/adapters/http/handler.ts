import type { IncomingMessage, ServerResponse } from 'node:http';
import { quote } from '../../errors.js';
import type { SpansBuffer } from '../../index.js';
import { adviceOnOtherSignal } from '../other-signals.js';
import { receiverMetrics } from '../receiver-metrics.js';
import { checkOrigin, preflightHeaders } from './cors.js';
import { envelopeRoute, tunnelRoute } from './envelope-route.js';
import { HTTP_DEFAULTS, type HttpHandlerOptions } from './options.js';
import { otlpRoute, sentryOtlpRoute } from './otlp-route.js';
import { healthRoute, liveRoute, metricsRoute } from './probe-routes.js';
import { createReceiver, type Receiver } from './receiver.js';
import { Refusal, refusalFor } from './refusal.js';
import { type HttpCall, json, type Route, send } from './route.js';

/** A listener for `node:http`. Given `next`, as in Express, it passes on the paths that are not its own. */
export type HttpHandler = (request: IncomingMessage, response: ServerResponse, next?: () => void) => void;

const LINGER_MS = 2000;

/** Makes a handler that takes spans from Sentry SDKs and OTLP exporters, and answers success once Redis holds them. */
export function createHttpHandler(buffer: SpansBuffer, options: HttpHandlerOptions = {}): HttpHandler {
  const receiver = createReceiver(buffer, 'http', options);
  const { intake, settings } = receiver;
  const tunnel = tunnelRoute(options.tunnelPath ?? HTTP_DEFAULTS.tunnelPath, settings);
  const routes = [envelopeRoute, otlpRoute, sentryOtlpRoute, healthRoute, liveRoute];
  if (options.metrics) routes.push(metricsRoute(options.metrics));

  return (request, response, next) => {
    const [path = '', ...rest] = (request.url ?? '').split('?');
    // An application may have a route of its own at the tunnel's default path.
    const isTunnel = (!next || options.tunnelPath !== undefined) && tunnel.path.test(path);
    const route = routes.find((candidate) => candidate.path.test(path)) ?? (isTunnel ? tunnel : undefined);
    if (!route && next) return next();

    const call = { request, response, path, query: new URLSearchParams(rest.join('?')) };
    // A socket that has closed no longer knows it.
    const address = request.socket.remoteAddress;
    answer(call, route, receiver)
      .catch((error: unknown) => {
        const refusal = refusalFor(error);
        if (refusal.status >= 500) intake.report(error);
        refuse(call, route, refusal);
        const refused = { address, path, status: response.statusCode, message: refusal.message };
        if (route !== healthRoute) intake.notify(() => options.onRefusal?.(refused));
      })
      .then(() => {
        receiverMetrics().requests.add(1, { route: route?.name ?? 'unknown', status: response.statusCode });
        discardRest(request);
      })
      .catch((error: unknown) => intake.report(error));
  };
}

async function answer(call: HttpCall, route: Route | undefined, receiver: Receiver): Promise<void> {
  const { request, response, path } = call;
  checkOrigin(request, response, receiver.settings.allowedOrigins);
  if (!route) {
    const routes = `/api/<project>/envelope/, /v1/traces or the tunnel at ${receiver.options.tunnelPath ?? HTTP_DEFAULTS.tunnelPath}`;
    throw new Refusal(404, adviceOnOtherSignal(path) ?? `There is no route ${quote(path)}. Spans go to ${routes}.`);
  }

  const allow = route.methods.join(', ');
  if (request.method === 'OPTIONS') response.writeHead(204, preflightHeaders(request, allow)).end();
  else if (route.methods.includes(request.method ?? '')) await route.answer(call, receiver);
  else throw new Refusal(405, `This route takes ${allow}, not ${request.method}.`, { allow });
}

function refuse({ request, response, path }: HttpCall, route: Route | undefined, refusal: Refusal): void {
  if (response.headersSent) return void response.destroy();
  const advice = refusal.status === 404 && adviceOnOtherSignal(path);
  // Some exporters log the status line, and others the body if it is in OTLP's form.
  if (advice) response.statusMessage = `Not Found. ${advice}`;
  const own = (advice ? otlpRoute : route)?.describeRefusal?.(refusal, request);
  send(response, own?.status ?? refusal.status, own?.content ?? json({ detail: refusal.message }), refusal.headers);
}

/** Closing on a sender that is still writing would reset the connection before it reads the refusal. */
function discardRest(request: IncomingMessage): void {
  if (request.complete) return;
  request.resume();
  setTimeout(() => request.complete || request.socket.destroy(), LINGER_MS).unref();
}
