import { expect, it } from 'vitest';
import { runProgram } from '../../support/example.js';
import type { Step } from '../../support/kafka-consumer.js';
import { range, spanId, spanMessage, traceId, useKafka } from '../../support/kafka-fixture.js';
import { CONSUMER_TIMING } from '../../support/kafka-parts.js';
import { until } from '../../support/redis-admin.js';

const setUp = await useKafka();

const TRACES = 100;
const SPANS_PER_PARTITION = 25;

it('loses no span and cuts no segment when consumers are killed mid-batch', async (context) => {
  const fixture = await setUp(context);
  const { brokers, redis, buffer, topic, outputTopic: output, groupId, produce, committed } = fixture;
  await fixture.createTopic(output);
  // Every segment is spread over two partitions, and over the whole of each one's batch.
  for (const partition of [0, 1]) {
    const spans = range(SPANS_PER_PARTITION, 1 + partition * SPANS_PER_PARTITION);
    const values = spans.flatMap((span) => range(TRACES).map((trace) => spanMessage(trace, span)));
    await produce(partition, Date.now() - 3_600_000, ...values);
  }

  const start = (freezeAt?: Step) => {
    const settings = { brokers, redis: redis.url, topic, output, groupId, timing: CONSUMER_TIMING, freezeAt };
    return runProgram(['test/support/kafka-consumer.ts', JSON.stringify(settings)]);
  };
  async function killAt(step: Step) {
    const consumer = start(step);
    await consumer.waitFor(/frozen/);
    expect(await consumer.stop('SIGKILL')).toEqual({ code: null, signal: 'SIGKILL' });
    const offsets = await Promise.all([committed(0), committed(1)]);
    const { buffered } = (await buffer.stats()).spans;
    return { buffered, committed: offsets.reduce((sum, offset) => sum + Math.max(0, offset), 0) };
  }

  expect(await killAt('half-stored')).toEqual({ committed: 1000, buffered: 1500 });
  const second = await killAt('stored');
  expect(second.buffered).toBeGreaterThan(second.committed);
  expect(await killAt('sent')).toMatchObject({ committed: 5000, buffered: 5000 });
  start();

  await until('all is acknowledged', async () => (await buffer.stats()).spans.buffered === 0);
  const messages = await fixture.read(output);
  const deliveries = () => new Map(messages.map(({ headers, value }) => [String(headers!['delivery-id']), value]));
  expect(messages.length).toBeGreaterThan(TRACES);

  const segments = [...deliveries().values()].map((value) => JSON.parse(String(value)));
  expect(segments.map(({ trace_id }) => trace_id).sort()).toEqual(range(TRACES).map(traceId));
  for (const { spans } of segments) {
    expect(spans.map(({ span_id }: { span_id: string }) => span_id)).toEqual(
      range(2 * SPANS_PER_PARTITION).map(spanId),
    );
  }
  for (const { headers, value } of messages) expect(value).toEqual(deliveries().get(String(headers!['delivery-id'])));
});
