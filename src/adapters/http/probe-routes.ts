// What an orchestrator and a monitor ask.
import { checkScrapeToken } from './credentials.js';
import type { HttpHandlerOptions } from './options.js';
import { json, type Route, send } from './route.js';

const METHODS = ['GET', 'HEAD'];

/** Liveness. It asks nothing of Redis, whose outage no restart would mend. */
export const liveRoute: Route = {
  name: 'livez',
  path: /^\/livez\/?$/,
  methods: METHODS,
  answer: ({ response }) => Promise.resolve(send(response, 200, json({ status: 'ok' }))),
};

/** Readiness. */
export const healthRoute: Route = {
  name: 'healthz',
  path: /^\/healthz\/?$/,
  methods: METHODS,
  async answer({ response }, { buffer, options }) {
    const unready = options.whyUnready?.();
    if (unready) return send(response, 503, json({ detail: unready }));
    await buffer.checkHealth();
    send(response, 200, json({ status: 'ok' }));
  },
};

export function metricsRoute(listener: NonNullable<HttpHandlerOptions['metrics']>): Route {
  return {
    name: 'metrics',
    path: /^\/metrics\/?$/,
    methods: METHODS,
    async answer({ request, response }, { settings }) {
      checkScrapeToken(request.headers, settings);
      await listener(request, response);
    },
  };
}
