import { diag, DiagLogLevel, ROOT_CONTEXT, SpanKind, trace } from '@opentelemetry/api';
import { OTLPTraceExporter as JsonExporter } from '@opentelemetry/exporter-trace-otlp-http';
import { OTLPTraceExporter as ProtobufExporter } from '@opentelemetry/exporter-trace-otlp-proto';
import { resourceFromAttributes } from '@opentelemetry/resources';
import { BasicTracerProvider, BatchSpanProcessor, type SpanExporter } from '@opentelemetry/sdk-trace-base';
import { afterAll, describe, expect, it, onTestFinished } from 'vitest';
import { runProgram } from '../../support/example.js';
import { drain, messagesOf, namesOf, openBuffer, PATIENCE, startReceiver } from '../../support/http.js';
import { startRedis } from '../../../scripts/redis.js';

const redis = await startRedis();
afterAll(() => redis.stop());

describe.each(['stream', 'static'])('@sentry/node with traceLifecycle %s', (LIFECYCLE) => {
  function run(program: string, port: number, projectId: number, env: Record<string, string> = {}) {
    const SENTRY_DSN = `http://key${projectId}@127.0.0.1:${port}/${projectId}`;
    return runProgram([`test/adapters/programs/${program}.ts`], {
      SENTRY_DSN,
      LIFECYCLE,
      no_proxy: '127.0.0.1',
      ...env,
    });
  }

  // One project for both, so that only the service boundary can keep the segments apart.
  it('gives two segments for two services linked by sentry-trace and baggage', async () => {
    const { port, buffer, drops } = await startReceiver(openBuffer(redis), { dsnKeys: { 1: 'key1' } });
    // Enough spans for the SDK to compress its request.
    const stock = run('traced-service', port, 1, { WORK: 'count stock', CHILDREN: '200' });
    const [DOWNSTREAM] = await stock.waitFor(/http:\S+/);
    const shop = run('traced-service', port, 1, { WORK: 'render page', DOWNSTREAM });
    const [shopUrl] = await shop.waitFor(/http:\S+/);

    const { downstream } = await (await fetch(shopUrl)).json();
    await expect.poll(async () => (await buffer.stats()).spans.accepted, PATIENCE).toBe(204);

    const [traceId, callId] = downstream.headers['sentry-trace'].split('-');
    expect(downstream.headers.baggage).toContain(`sentry-trace_id=${traceId}`);
    const segments = (await drain(buffer)).sort((a, b) => a.spans.length - b.spans.length);
    const whole = { projectId: '1', traceId, hasRootSpan: true };
    expect(segments).toMatchObject([whole, whole]);
    const [ofShop, ofStock] = segments;
    expect(namesOf([ofShop])).toContain('render page');
    expect(ofShop.spans.map(({ spanId }) => spanId)).toContain(callId);
    expect(namesOf([ofStock]).filter((name) => name === 'count stock')).toHaveLength(200);
    expect(ofStock.spans.find(({ spanId }) => spanId === ofStock.segmentId)?.parentSpanId).toBe(callId);
    expect(drops).toEqual([]);
  });

  it('stops sending spans after a 429, and still sends errors', async () => {
    const offered: string[] = [];
    const items: string[] = [];
    const { port, stored } = await startReceiver(openBuffer(redis), {
      rateLimit: { spans: 1, windowMs: 3_600_000 },
      beforeBuffer(span) {
        offered.push(JSON.parse(String(span.payload)).name);
        return span;
      },
      onItem: ({ payload }) => items.push(payload.toString()),
    });

    expect(await run('persistent-sender', port, 1).exited).toEqual({ code: 0, signal: null });

    expect(offered).toEqual(['first', 'second']);
    expect(await stored()).toEqual(['first']);
    expect(items.join()).toContain('ratelimit_backoff');
    expect(items.join()).toContain('still heard');
  });
});

describe.each([
  ['JSON', JsonExporter],
  ['protobuf', ProtobufExporter],
])("OpenTelemetry's %s exporter", (_, Exporter) => {
  function tracerFor(exporter: SpanExporter) {
    const provider = new BasicTracerProvider({
      resource: resourceFromAttributes({ 'service.name': 'cart' }),
      spanProcessors: [new BatchSpanProcessor(exporter)],
    });
    onTestFinished(() => provider.shutdown());
    return { tracer: provider.getTracer('test'), flush: () => provider.forceFlush() };
  }

  it.each(['none', 'gzip'])('delivers a segment with compression %s', async (compression) => {
    const { url, buffer } = await startReceiver(openBuffer(redis), { bearerToken: 'token' });
    const config = { url: `${url}/v1/traces`, headers: { authorization: 'Bearer token' }, compression };
    const { tracer, flush } = tracerFor(new Exporter(config as ConstructorParameters<typeof Exporter>[0]));

    const root = tracer.startSpan('GET /cart', { kind: SpanKind.SERVER });
    tracer.startSpan('SELECT', { attributes: { rows: 3 } }, trace.setSpan(ROOT_CONTEXT, root)).end();
    await flush();
    root.end();
    await flush();

    const segments = await drain(buffer);
    const { traceId, spanId } = root.spanContext();
    expect(segments).toMatchObject([{ projectId: 'cart', traceId, segmentId: spanId, hasRootSpan: true }]);
    expect(namesOf(segments)).toEqual(['GET /cart', 'SELECT']);
    expect(messagesOf(segments[0]).find(({ name }) => name === 'SELECT').attributes.rows.value).toBe(3);
  });

  it('reads a partial success', async () => {
    const warnings: string[] = [];
    const ignore = () => {};
    const warn = (...parts: unknown[]) => warnings.push(parts.join(' '));
    diag.setLogger({ warn, error: warn, info: ignore, debug: ignore, verbose: ignore }, DiagLogLevel.WARN);
    onTestFinished(() => diag.disable());
    const { url, stored } = await startReceiver(openBuffer(redis, { maxSpanBytes: 2000 }));
    const { tracer, flush } = tracerFor(new Exporter({ url: `${url}/v1/traces` }));

    tracer.startSpan('small').end();
    tracer.startSpan('x'.repeat(3000)).end();
    await flush();

    expect(warnings).toEqual([expect.stringMatching(/"rejectedSpans":"?1\b.*2000/)]);
    expect(await stored()).toEqual(['small']);
  });

  it('sends again after a 429', async () => {
    const { url, stored, drops } = await startReceiver(openBuffer(redis), { rateLimit: { spans: 1, windowMs: 1000 } });
    const { tracer, flush } = tracerFor(new Exporter({ url: `${url}/v1/traces` }));

    let sent = 0;
    while (drops.length === 0) {
      tracer.startSpan(`span ${sent++}`).end();
      await flush();
    }

    expect(drops[0]).toEqual({ projectId: 'cart', reason: 'rateLimited', count: 1 });
    expect(await stored()).toHaveLength(sent);
  });
});
