// The build bundles this module with the little that it uses of OpenTelemetry's SDK, which is 24 MB when installed.
import type { IncomingMessage, ServerResponse } from 'node:http';
import { metrics } from '@opentelemetry/api';
import { PrometheusExporter, PrometheusSerializer } from '@opentelemetry/exporter-prometheus';
import { MeterProvider } from '@opentelemetry/sdk-metrics';

const UNPRINTABLE = /(?!\n)[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;
const GAUGE_TIMEOUT_MS = 3000;

type Scrape = (request: IncomingMessage, response: ServerResponse) => Promise<void>;

const scrapes = new WeakMap<object, Scrape>();

/** Installs the global meter provider, once, and returns the handler of a scrape. Nothing if the program has its own. */
export function startPrometheus(): Scrape | undefined {
  return scrapes.get(metrics.getMeterProvider()) ?? install();
}

function install(): Scrape | undefined {
  const exporter = new PrometheusExporter({ preventServerStart: true });
  const [withoutTargetInfo, withoutScopeInfo] = [true, true];
  const serializer = new PrometheusSerializer('', false, undefined, withoutTargetInfo, withoutScopeInfo);
  const provider = new MeterProvider({ readers: [exporter] });
  if (!metrics.setGlobalMeterProvider(provider)) return undefined;

  // The exporter's own handler would wait for the gauges' Redis calls, and an outage would then fail the whole scrape.
  scrapes.set(provider, async (_request, response) => {
    const { resourceMetrics } = await exporter.collect({ timeoutMillis: GAUGE_TIMEOUT_MS });
    response.setHeader('content-type', 'text/plain; version=0.0.4; charset=utf-8');
    response.end(printable(serializer.serialize(resourceMetrics)));
  });
  return scrapes.get(provider);
}

/** Labels hold users' names, of which the serializer escapes only quotes, backslashes and line feeds. */
function printable(text: string): string {
  return text.replace(UNPRINTABLE, (character) => `\\\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`);
}
