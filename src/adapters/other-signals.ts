// An SDK that is given OTEL_EXPORTER_OTLP_ENDPOINT sends its logs and metrics to the same address as its spans.

const PATH =
  /\/v1(?:development)?\/(logs|metrics|profiles)\/?$|^\/opentelemetry\.proto\.collector\.(logs|metrics|profiles)\./;

/** What to tell a sender, if this HTTP path or gRPC method is that of another OTLP signal. */
export function adviceOnOtherSignal(path: string): string | undefined {
  const match = PATH.exec(path);
  const signal = match?.[1] ?? match?.[2];
  if (!signal) return undefined;
  const name = signal.toUpperCase();
  return (
    `Only traces are taken here, not ${signal}. Set OTEL_${name}_EXPORTER=none, ` +
    `or send them elsewhere with OTEL_EXPORTER_OTLP_${name}_ENDPOINT.`
  );
}
