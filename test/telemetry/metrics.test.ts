import { metrics } from '@opentelemetry/api';
import {
  AggregationTemporality,
  DataPointType,
  InMemoryMetricExporter,
  MeterProvider,
  PeriodicExportingMetricReader,
} from '@opentelemetry/sdk-metrics';
import { describe, expect, it, onTestFinished } from 'vitest';
import { drain, SINGLE, span, useDeployment } from '../support/deployments.js';
import { startProxy } from '../support/proxy.js';
import { open, started } from '../support/redis-rig.js';

/** Installs the real SDK. The function that it returns exports, and gives each value by name and labels. */
function installProvider() {
  const exporter = new InMemoryMetricExporter(AggregationTemporality.CUMULATIVE);
  const provider = new MeterProvider({ readers: [new PeriodicExportingMetricReader({ exporter })] });
  metrics.setGlobalMeterProvider(provider);
  onTestFinished(() => provider.shutdown().finally(() => metrics.disable()));
  return async () => {
    await provider.forceFlush();
    const all = exporter
      .getMetrics()
      .at(-1)!
      .scopeMetrics.flatMap((scope) => scope.metrics);
    return Object.fromEntries(
      all.flatMap(({ descriptor, dataPoints }) =>
        dataPoints.map(({ attributes, value }) => [[descriptor.name, ...Object.values(attributes)].join(' '), value]),
      ),
    );
  };
}

describe('metrics', () => {
  const rig = useDeployment(SINGLE);

  it('reach a provider that is installed after the buffer was made', async () => {
    const buffer = rig.buffer({ maxSegmentSpans: 2, keyPrefix: 'p' });
    const collect = installProvider();
    await buffer.processSpans([span('c', 'b'), span('a'), span('a'), span('')], { now: 0 });
    await buffer.processSpans([span('b', 'a'), span('y', 'x', { traceId: 'secret' })], { now: 0 });
    await buffer.processSpans([span('d', 'c')], { now: 0 });
    await drain(buffer, { now: 12_000 });

    const values = await collect();
    expect(values).toMatchObject({
      'spans_buffer.spans p accepted': 5,
      'spans_buffer.spans p duplicates': 1,
      'spans_buffer.spans p rejected': 1,
      'spans_buffer.spans p evicted': 2,
      'spans_buffer.spans p delivered': 2,
      'spans_buffer.buffered p': 1,
      'spans_buffer.segments p open': 1,
      'spans_buffer.segments p due': 1,
      'spans_buffer.segments p claimed': 0,
      'spans_buffer.segment.spans p': { count: 1, sum: 2 },
      'spans_buffer.segment.size p': { count: 1, sum: 6 },
      'spans_buffer.flush.delay p': { count: 1, sum: 2 },
      'spans_buffer.call.duration p ack-segments': { count: 1 },
    });
    expect(values['spans_buffer.overdue p']).toBeGreaterThan(0);
    expect(values['spans_buffer.redis.memory p used']).toBeGreaterThan(0);
    expect(Object.keys(values).join()).not.toContain('secret');
  });

  it('count the redirect from a claimed segment to its continuation', async () => {
    const buffer = rig.buffer();
    const collect = installProvider();
    await buffer.processSpans([span('a'), span('b', 'a')], { now: 0 });
    await buffer.claimSegments({ now: 12_000 });
    await buffer.processSpans([span('c', 'b')], { now: 12_000 });
    expect(await collect()).toMatchObject({ 'spans_buffer.redirect.depth spans': { count: 2, min: 0, max: 1 } });
  });

  it('give gauges no unit that would be appended to their names on the way from OTLP to Prometheus', async () => {
    const reader = new PeriodicExportingMetricReader({
      exporter: new InMemoryMetricExporter(AggregationTemporality.CUMULATIVE),
    });
    const provider = new MeterProvider({ readers: [reader] });
    metrics.setGlobalMeterProvider(provider);
    onTestFinished(() => provider.shutdown().finally(() => metrics.disable()));
    await rig.buffer().ping();
    const all = (await reader.collect()).resourceMetrics.scopeMetrics.flatMap((scope) => scope.metrics);
    const gauges = all.filter(({ dataPointType }) => dataPointType === DataPointType.GAUGE);
    const units = Object.fromEntries(gauges.map(({ descriptor }) => [descriptor.name, descriptor.unit]));
    expect(units).toMatchObject({ 'spans_buffer.overdue': '{second}', 'spans_buffer.redis.memory': '{byte}' });
    expect(Object.values(units).filter((unit) => !/^(\{\w+\})?$/.test(unit))).toEqual([]);
  });

  it('start every outcome at 0', async () => {
    const collect = installProvider();
    const { buffered, ...outcomes } = (await rig.buffer().stats()).spans;
    const zeros = Object.keys(outcomes).map((outcome) => [`spans_buffer.spans spans ${outcome}`, 0]);
    expect(await collect()).toMatchObject({ ...Object.fromEntries(zeros), 'spans_buffer.buffered spans': buffered });
  });

  it('repeat no gauge while Redis is silent, or once the buffer is closed', async () => {
    const proxy = await started(startProxy({ port: rig.nodes[0]!.options.port! }));
    const collect = installProvider();
    const buffer = open(proxy.url);
    const gauges = async () => {
      const values = await collect();
      return ['redis.up', 'redis.writable', 'buffered'].map((name) => values[`spans_buffer.${name} spans`]);
    };
    await buffer.processSpans([span('a')]);
    expect(await gauges()).toEqual([1, 1, 1]);
    proxy.stall();
    expect(await gauges()).toEqual([0, 0, NaN]);
    proxy.resume();
    expect(await gauges()).toEqual([1, 1, 1]);
    await buffer.close();
    expect(await gauges()).toEqual([NaN, NaN, NaN]);
  });
});
