import { randomBytes } from 'node:crypto';
import { metrics } from '@opentelemetry/api';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import { describe, expect, it } from 'vitest';
import type { Segment } from '../../../src/index.js';
import { startKafkaConsumer, type DeadLetter } from '../../../src/kafka.js';
import { hasInputs, readInput, schemaErrors } from '../../support/inputs.js';
import { CLIENTS, confluentOn, connected, kafkaJsOn } from '../../support/kafka-clients.js';
import { range, shapesOf, spanId, spanMessage, traceId, useKafka } from '../../support/kafka-fixture.js';
import { until } from '../../support/redis-admin.js';

const setUp = await useKafka();

const QUICK = { rootTimeoutMs: 500 };
/** What no codec makes much smaller. */
const noise = (length: number) => ({ name: randomBytes(length).toString('base64').slice(0, length) });

describe.concurrent.each(CLIENTS)('startKafkaConsumer, with %s', (client) => {
  it("splits for a topic's limit that is below maxMessageBytes, and sends each part once", async (context) => {
    const fixture = await setUp(context, QUICK);
    const { produce, deadLetterTopic } = fixture;
    await fixture.createOutputs({ maxBytes: 20_000 });
    const now = Date.now();
    for (const trace of range(5))
      await produce(0, now, ...range(60).map((span) => spanMessage(trace, span, noise(2000))));
    await produce(1, now, ...range(300, 6).map((trace) => spanMessage(trace, 1, noise(1000))));
    await produce(2, now, spanMessage(1, 61, noise(18_000)), spanMessage(1, 62, noise(50_000)), noise(50_000).name);
    const { warnings } = await fixture.start(client);

    const outputs = await fixture.output(602);
    for (const trace of range(305)) {
      const parts = outputs.filter(({ trace_id }) => trace_id === traceId(trace));
      const spanIds = parts.flatMap(({ spans }) => spans.map(({ span_id }) => span_id));
      expect(spanIds.sort()).toEqual(range(trace === 1 ? 61 : trace <= 5 ? 60 : 1).map(spanId));
      expect(parts.reduce((sum, { dropped_spans }) => sum + dropped_spans, 0)).toBe(trace === 1 ? 1 : 0);
      if (trace <= 5) expect(parts).toMatchObject(range(parts.length).map((part) => ({ part, parts: parts.length })));
    }
    const letters = await fixture.read(deadLetterTopic);
    expect(letters.map(({ headers }) => String(headers!.reason)).sort()).toEqual(['invalid', 'too-large']);
    for (const { headers } of letters) expect(Number(headers!['cut-from-bytes'])).toBeGreaterThanOrEqual(50_000);
    // Confluent's client cannot read a topic's settings.
    const warning = expect.stringContaining('up to 20000 bytes, which is below maxMessageBytes');
    expect(warnings).toEqual(client === 'KafkaJS' ? [warning, warning] : []);
  });

  it('has segments and dead letters share requests', async (context) => {
    const fixture = await setUp(context, QUICK);
    await fixture.createOutputs();
    await fixture.produce(0, Date.now(), ...range(2000).map((trace) => spanMessage(trace, 1)));
    await fixture.produce(1, Date.now(), ...range(2000).map(String));
    await fixture.start(client);
    await until('all is delivered', async () => (await fixture.spanCounts()).delivered === 2000);

    for (const topic of [fixture.outputTopic, fixture.deadLetterTopic]) {
      const messages = (await fixture.read(topic)) as unknown as {
        batchContext: { firstOffset: string };
        offset: string;
      }[];
      expect(messages).toHaveLength(2000);
      expect(messages.filter(({ batchContext, offset }) => batchContext.firstOffset === offset).length).toBeLessThan(
        400,
      );
    }
  });

  it('hands enriched segments and dead letters to callbacks, and needs no other topic', async (context) => {
    const { produce, committed, start } = await setUp(context, QUICK);
    const [segments, letters]: [Segment[], DeadLetter[]] = [[], []];
    await produce(0, Date.now(), spanMessage(1, 1), 'no span');
    const consumer = await start(client, {
      enrich: true,
      deadLetterTopic: undefined,
      onSegment: (segment) => segments.push(segment),
      onDeadLetter: (letter) => letters.push(letter),
    });
    await until('a segment arrives', () => segments.length > 0);
    await consumer.stop();
    await consumer.stopped;

    expect(JSON.parse(String(segments[0]!.spans[0]!.payload)).attributes).toMatchObject({
      'sentry.exclusive_time_ms': { value: 1000 },
    });
    expect(letters).toMatchObject([{ reason: 'invalid', message: { offset: '1' } }]);
    expect(await committed(0)).toBe(2);
    expect(consumer.warnings).toEqual([]);
  });

  it('passes on a span that lacks a required field, with one warning', async (context) => {
    const fixture = await setUp(context, QUICK);
    await fixture.createOutputs();
    const { warnings } = await fixture.start(client);
    for (const span of range(3))
      await fixture.produce(span, Date.now(), spanMessage(span, 1, { start_timestamp: undefined }));

    expect(shapesOf(await fixture.output(3))).toHaveLength(3);
    expect(warnings).toEqual([expect.stringMatching(/^Spans lack start_timestamp, .*requireFields/)]);
  });

  it('makes a dead letter of a span that lacks any required field, with requireFields', async (context) => {
    const fixture = await setUp(context, QUICK);
    await fixture.createOutputs();
    const fields = Object.keys(JSON.parse(spanMessage(1, 1))).filter((field) => field !== 'parent_span_id');
    const values = fields.map((field) => spanMessage(1, 2, { [field]: undefined }));
    const [nullStatus, nullName] = [spanMessage(1, 2, { status: null }), spanMessage(1, 1, { name: null })];
    await fixture.produce(0, Date.now(), ...values, nullStatus, nullName);
    const { warnings } = await fixture.start(client, { requireFields: true });

    expect(shapesOf(await fixture.output(1))).toEqual([[1, 1]]);
    const letters = await fixture.read(fixture.deadLetterTopic);
    const problems = new Map(letters.map(({ headers, value }) => [String(value), String(headers!.problem)]));
    expect([...values, nullStatus].map((value) => problems.get(value))).toEqual(
      [...fields, 'status'].map((field) => expect.stringContaining(field)),
    );
    expect(warnings).toEqual([]);
  });

  it('dies, and says why, when its buffer is closed under it', async (context) => {
    const { buffer, produce, committed, createOutputs, start } = await setUp(context);
    await createOutputs();
    const { stopped } = await start(client);
    const death = expect(stopped).rejects.toMatchObject({ code: 'KAFKA_FAILED', cause: { code: 'CLOSED' } });
    await buffer.close();
    await produce(0, Date.now(), spanMessage(1, 1));
    await death;
    expect(await committed(0)).toBeLessThanOrEqual(0);
  });

  it('goes on past a segment that always fails', async (context) => {
    const { produce, spanCounts, createOutputs, start } = await setUp(context, QUICK);
    await createOutputs();
    const onSegment = ({ traceId: trace }: Segment) => trace === traceId(1) && Promise.reject(new Error('Never'));
    const { warned } = await start(client, { onSegment, maxOutputFailureMs: 1000 });
    await produce(0, Date.now(), spanMessage(1, 1));
    await warned('reading from Kafka is paused');
    await produce(0, Date.now(), spanMessage(2, 1));
    await until('the other is delivered', async () => (await spanCounts()).delivered === 1);
    expect((await spanCounts()).buffered).toBe(1);
  });
});

describe.concurrent('startKafkaConsumer', () => {
  it.skipIf(!hasInputs)("keeps from the output what Sentry's schema refuses, with requireFields", async (context) => {
    const fixture = await setUp(context, QUICK);
    await fixture.createOutputs();
    const lines = String(readInput('senders/no-start-timestamp.jsonl')).trim().split('\n');
    await fixture.produce(0, Date.now(), ...lines);
    await fixture.start('KafkaJS', { requireFields: true });

    const [segment] = await fixture.output(1);
    expect(schemaErrors('buffered-segments', segment)).toEqual([]);
    expect((await fixture.read(fixture.deadLetterTopic)).map(({ value }) => String(value))).toEqual([lines[1]]);
  });

  it("gives the clock's lag as a metric", async (context) => {
    const reader = new (class extends MetricReader {
      protected async onShutdown() {}
      protected async onForceFlush() {}
    })();
    metrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }));
    context.onTestFinished(() => metrics.disable());
    const { groupId, produce, createOutputs, start } = await setUp(context);
    async function lag() {
      const all = (await reader.collect()).resourceMetrics.scopeMetrics.flatMap((scope) => scope.metrics);
      const gauge = all.find(({ descriptor }) => descriptor.name === 'spans_buffer.kafka.clock.lag');
      return gauge?.dataPoints.find(({ attributes }) => attributes.group === groupId)?.value as number;
    }

    await createOutputs();
    await produce(0, Date.now() - 3_600_000, spanMessage(1, 1));
    await produce(0, Date.now() - 3_600_000, 'holds the partition');
    let isStuck = true;
    const onDeadLetter = () => isStuck && Promise.reject(new Error('Not yet'));
    await start('KafkaJS', { onDeadLetter, consumerConfig: { maxBytesPerPartition: 1 } });
    await until('the lag shows', async () => (await lag()) >= 3600);
    expect(await lag()).toBeLessThan(3800);
    isStuck = false;
    await until('the lag is gone', async () => (await lag()) < 60);
  });

  it('dies when the broker has expelled its consumer for good', async (context) => {
    const { groupId, brokers, topic, produce, committed, createOutputs, start } = await setUp(context);
    await createOutputs();
    const consumerConfig = { 'group.instance.id': 'twin', 'heartbeat.interval.ms': 200 };
    const { stopped } = await start('Confluent', { consumerConfig });
    const death = expect(stopped).rejects.toThrow(/^The Kafka consumer has died: Fatal/);
    await produce(0, Date.now(), spanMessage(1, 1));
    await until('it reads', async () => (await committed(0)) === 1);

    const twin = await connected(
      confluentOn(brokers, context).consumer({ ...consumerConfig, kafkaJS: { groupId } }),
      context,
    );
    await twin.subscribe({ topics: [topic] });
    await twin.run({ eachBatch: async () => {} });
    await death;
  });

  it('refuses options that it cannot use, by name', async (context) => {
    const { buffer, brokers, topic } = await setUp(context);
    const faults: [string, object][] = [
      ['kafka', { kafka: {} }],
      ['groupId', { groupId: undefined }],
      ['topic', { topic }],
      ['topics', { topics: [] }],
      ['outputTopic', { outputTopic: 'ingest-spans' }],
      ['outputTopic', { outputTopic: 'out', onSegment() {} }],
      ['maxMessageBytes', { maxMessageBytes: 10 }],
      ['maxHoldMs', { maxHoldMs: 0 }],
      ['enrich', { enrich: 'false' }],
      ['requireFields', { requireFields: 1 }],
      ['maxOutputFailureMs', { maxOutputFailureMs: -1 }],
      ['concurrency', { flusher: { concurrency: 0 } }],
    ];
    for (const [option, fault] of faults) {
      const options = { kafka: kafkaJsOn(brokers), groupId: topic, onWarning() {}, ...fault };
      await expect(startKafkaConsumer(buffer, options)).rejects.toMatchObject({ code: 'INVALID_OPTION', option });
    }
  });
});
