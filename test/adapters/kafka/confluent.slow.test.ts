import { describe, expect, it, type TestContext } from 'vitest';
import type { KafkaJS } from '../../../examples/node_modules/@confluentinc/kafka-javascript/types/index.js';
import { BackpressureError } from '../../../src/index.js';
import { createBatchHandler, createSegmentSink, type BatchHandlerOptions } from '../../../src/kafka.js';
import { confluentOn, connected } from '../../support/kafka-clients.js';
import { spanMessage, traceId } from '../../support/kafka-fixture.js';
import { useKafkaParts } from '../../support/kafka-parts.js';
import { send, until } from '../../support/redis-admin.js';

const setUpBroker = await useKafkaParts();

const CODECS = ['none', 'gzip', 'snappy', 'lz4', 'zstd'] as const;

async function setUp(context: TestContext) {
  const fixture = await setUpBroker(context, { maxSegmentSpans: 5000 });
  const kafka = confluentOn(fixture.brokers, context);
  const confluent = {
    admin: () => connected(kafka.admin(), context),
    producer: (settings: KafkaJS.ProducerConstructorConfig) => connected(kafka.producer(settings), context),
    consumer: (groupId: string, settings = {}) => {
      const kafkaJS = { groupId, fromBeginning: true, autoCommit: false };
      return connected(kafka.consumer({ kafkaJS, 'fetch.wait.max.ms': 100, ...settings }), context);
    },
  };
  const { clock } = await fixture.startClock({ admin: await confluent.admin() });

  async function consume(options: Partial<BatchHandlerOptions> = {}, settings = {}) {
    const consumer = await confluent.consumer(fixture.groupId, settings);
    const handler = createBatchHandler(fixture.buffer, { clock, consumer, onDeadLetter() {}, ...options });
    const calls = { count: 0, errors: [] as unknown[] };
    await consumer.subscribe({ topics: [fixture.topic] });
    await consumer.run({
      eachBatch: (payload) => (
        calls.count++,
        handler(payload).catch((error) => (calls.errors.push(error), Promise.reject(error)))
      ),
    });
    return { consumer, calls };
  }
  return { ...fixture, confluent, clock, consume };
}

describe.concurrent("with Confluent's client", () => {
  it.for(CODECS)('reads spans and writes segments whose codec is %s', async (codec, context) => {
    const { buffer, confluent, clock, topic, outputTopic, createTopic, consume } = await setUp(context);
    await createTopic(outputTopic);
    const producer = await confluent.producer({ 'compression.codec': codec });
    // A batch is sent uncompressed unless the codec makes it smaller.
    const name = 'größe '.repeat(200);
    const timestamp = String(Date.now() - 30_000);
    await producer.send({ topic, messages: [2, 1].map((id) => ({ timestamp, value: spanMessage(1, id, { name }) })) });

    await consume();
    const sink = createSegmentSink({ producer, topic: outputTopic, onOversizedSpan: () => expect.unreachable() });
    const flusher = buffer.startFlusher(sink, { now: clock.now });
    context.onTestFinished(() => flusher.stop());
    await until('a segment is delivered', async () => (await buffer.stats()).spans.delivered === 2);

    const segments: KafkaJS.KafkaMessage[] = [];
    const reader = await confluent.consumer(outputTopic);
    await reader.subscribe({ topics: [outputTopic] });
    await reader.run({ eachMessage: async ({ message }) => void segments.push(message) });
    const { key, value } = await until('it arrives', () => segments[0]);
    expect(String(key)).toBe(traceId(1));
    expect(JSON.parse(String(value)).spans).toMatchObject([{ name }, { name }]);
  });

  it('commits how far it has read, so that the clock of any process follows a backlog', async (context) => {
    const { produce, consume, committed, confluent, startClock, topic } = await setUp(context);
    const [first, second] = [Date.now() - 50_000, Date.now() - 20_000];
    await produce(0, first, spanMessage(1, 1));
    await produce(0, second, 'held back');
    const onDeadLetter = () => Promise.reject(new Error('The dead-letter topic is down'));
    const { consumer } = await consume({ onDeadLetter }, { 'js.consumer.max.batch.size': 1 });

    await until('the first message is committed', async () => (await committed(0)) === 1);
    consumer.pause([{ topic }]);
    const { clock } = await startClock({ admin: await confluent.admin() });
    expect(clock.now()).toBe(first);
    expect(await committed(0)).toBe(1);
  });

  it('pauses while Redis is full, and then stores every message once', async (context) => {
    const { buffer, redis, topic, produce, consume, committed } = await setUp(context);
    const values = Array.from({ length: 2500 }, (_, index) => spanMessage(1, index + 1));
    const pauses: unknown[] = [];
    const { calls } = await consume({ onPause: (pause) => pauses.push(pause) }, { 'js.consumer.max.batch.size': -1 });
    await produce(1, Date.now(), ...values.slice(0, 10));
    await until('the start is committed', async () => (await committed(1)) === 10);

    await send(redis, 'CONFIG', 'SET', 'maxmemory', 1);
    const before = calls.count;
    await produce(1, Date.now(), ...values.slice(10));
    await until('the batch has been tried three times', () => calls.count >= before + 3);
    expect(pauses).toEqual([{ topic, partition: 1, error: expect.any(BackpressureError) }]);
    expect(await committed(1)).toBe(10);

    await send(redis, 'CONFIG', 'SET', 'maxmemory', 0);
    await until('all is committed', async () => (await committed(1)) === 2500);
    expect((await buffer.stats()).spans).toMatchObject({ buffered: 2500, duplicates: 0 });
    expect(calls.errors).toEqual([]);
  });

  it('stops during a pause without committing, and the next consumer reads the batch', async (context) => {
    const { buffer, redis, produce, consume, committed } = await setUp(context);
    await send(redis, 'CONFIG', 'SET', 'maxmemory', 1);
    await produce(0, Date.now(), spanMessage(1, 1));
    const { consumer } = await consume();
    await until('the partition is paused', () => consumer.paused().length > 0);
    await consumer.disconnect();
    expect(await committed(0)).toBe(-1);

    await send(redis, 'CONFIG', 'SET', 'maxmemory', 0);
    await consume();
    await until('it is committed', async () => (await committed(0)) === 1);
    expect((await buffer.stats()).spans.buffered).toBe(1);
  });

  it('does not take a partition whose end is unknown for one that has been read', async (context) => {
    const admin = {
      fetchTopicOffsets: async () => [{ partition: 0, low: '-1001', high: '-1001' }],
      fetchOffsets: async () => [],
    };
    await expect((await setUpBroker(context)).startClock({ admin })).rejects.toThrow('no end for partition 0');
  });

  it('asks for the consumer, without which it could not commit', async (context) => {
    const { produce, consume } = await setUp(context);
    await produce(0, Date.now(), spanMessage(1, 1));
    const { calls } = await consume({ consumer: undefined });
    expect(await until('the handler throws', () => calls.errors[0])).toMatchObject({ option: 'consumer' });
  });
});
