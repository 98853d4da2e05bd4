import { randomUUID } from 'node:crypto';
import { Partitioners, type KafkaMessage, type Message } from 'kafkajs';
import { beforeAll, beforeEach, inject, vi, type TestContext } from 'vitest';
import { whyNoKafka } from '../../scripts/kafka.js';
import { SpansBuffer, type SpansBufferOptions } from '../../src/index.js';
import { startKafkaConsumer, type KafkaConsumerOptions } from '../../src/kafka.js';
import { clientOn, connected, kafkaJsOn, quickRebalances, type ClientName } from './kafka-clients.js';
import { until } from './redis-admin.js';
import { startRedis } from '../../scripts/redis.js';

export const PARTITIONS = 4;

export const range = (length: number, from = 1) => Array.from({ length }, (_, index) => from + index);
export const traceId = (trace: number) => trace.toString(16).padStart(32, '0');
export const spanId = (span: number) => span.toString(16).padStart(16, '0');

/** An `ingest-spans` message. Span 1 is the root, and every other span is its child. */
export function spanMessage(trace: number, span: number, fields: object = {}): string {
  const ids = { trace_id: traceId(trace), span_id: spanId(span), parent_span_id: span === 1 ? null : spanId(1) };
  const times = { start_timestamp: 1_700_000_000, end_timestamp: 1_700_000_000 + span, received: 1_700_000_100 };
  const required = { organization_id: 1, project_id: 1, retention_days: 90, name: 'span', status: 'ok' };
  return JSON.stringify({ ...required, ...ids, ...times, ...fields });
}

/** A `buffered-segments` message, with its header. */
export interface Output {
  deliveryId: string;
  trace_id: string;
  has_root_span: boolean;
  dropped_spans: number;
  part?: number;
  parts?: number;
  spans: { span_id: string; [field: string]: unknown }[];
}

export function parseOutput({ value, headers }: Pick<KafkaMessage, 'value' | 'headers'>): Output {
  return { deliveryId: String(headers!['delivery-id']), ...JSON.parse(String(value)) };
}

/** The trace and the number of spans of each message, in the order of the traces. */
export const shapesOf = (outputs: Output[]) =>
  outputs.map(({ trace_id, spans }) => [parseInt(trace_id, 16), spans.length]).sort(([a], [b]) => a! - b!);

/** Runs the calling file's tests on the shared broker, or skips them. The result sets up a test's own topics and Redis. */
export async function useKafka() {
  // Most of these tests spend their time waiting.
  vi.setConfig({ testTimeout: 180_000, maxConcurrency: 8 });
  const skipReason = await whyNoKafka();
  let brokers: string[];
  beforeEach(({ skip }) => void (skipReason && skip(skipReason)));
  beforeAll(async () => {
    if (skipReason) return;
    const response = await fetch(inject('sharedKafkaUrl'));
    if (!response.ok) throw new Error(await response.text());
    brokers = (await response.text()).split(',');
  }, 240_000);
  return (context: TestContext, options?: FixtureOptions) => setUpOn(brokers, context, options);
}

export type FixtureOptions = Omit<SpansBufferOptions, 'redis'>;
export type KafkaFixture = Awaited<ReturnType<typeof setUpOn>>;

/** Makes the input topic alone. */
export async function setUpOn(brokers: string[], context: TestContext, options: FixtureOptions = {}) {
  const { onTestFinished } = context;
  const redis = await startRedis();
  onTestFinished(() => redis.stop());
  const buffer = new SpansBuffer({ redis: redis.url, ...options });
  onTestFinished(() => buffer.close());

  const kafka = kafkaJsOn(brokers);
  const admin = await connected(kafka.admin(), context);
  const newProducer = (settings = {}) =>
    connected(kafka.producer({ createPartitioner: Partitioners.DefaultPartitioner, ...settings }), context);
  const producer = await newProducer();

  const id = randomUUID();
  const [topic, groupId, outputTopic, deadLetterTopic] = [`spans-${id}`, `group-${id}`, `out-${id}`, `dlq-${id}`];

  async function createTopic(name: string, { partitions = PARTITIONS, maxBytes = 1_048_588 } = {}) {
    const configEntries = [{ name: 'max.message.bytes', value: String(maxBytes) }];
    const topics = [{ topic: name, numPartitions: partitions, configEntries }];
    await until(`${name} is made`, () => admin.createTopics({ topics, waitForLeaders: false }).then(() => true));
    await until(`${name} has leaders`, () => admin.fetchTopicOffsets(name));
  }
  await createTopic(topic);

  /** Writes one batch of records, all with the same timestamp. */
  async function produce(partition: number, timestamp: number, ...values: Message['value'][]) {
    const messages = values.map((value) => ({ partition, value, timestamp: String(timestamp) }));
    await producer.send({ topic, messages });
  }

  /** -1 before the first commit. */
  async function committed(partition: number) {
    const [offsets] = await admin.fetchOffsets({ groupId, topics: [topic] });
    return Number(offsets!.partitions.find((commit) => commit.partition === partition)!.offset);
  }

  /** All that a topic holds now. */
  async function read(name: string) {
    const ends = await until(`${name} answers`, () => admin.fetchTopicOffsets(name));
    const count = ends.reduce((sum, { high }) => sum + Number(high), 0);
    const messages: KafkaMessage[] = [];
    if (count === 0) return messages;
    const reader = kafka.consumer({ groupId: `reader-${randomUUID()}`, maxWaitTimeInMs: 100 });
    try {
      await reader.subscribe({ topics: [name], fromBeginning: true });
      await reader.run({ autoCommit: false, eachBatch: async ({ batch }) => void messages.push(...batch.messages) });
      await until(`${name} is read`, () => messages.length >= count);
    } finally {
      await reader.disconnect();
    }
    return messages;
  }

  const spanCounts = async () => (await buffer.stats()).spans;

  /** Waits until this many spans are delivered, and reads the output topic. */
  async function output(spans: number, timeoutMs?: number) {
    await until(`${spans} spans are delivered`, async () => (await spanCounts()).delivered >= spans, timeoutMs);
    return (await read(outputTopic)).map(parseOutput);
  }

  /** Starts the one call on the test's topics, and notes its warnings. */
  async function start(client: ClientName, overrides: Partial<KafkaConsumerOptions> = {}) {
    const warnings: string[] = [];
    const consumer = await startKafkaConsumer(buffer, {
      ...{ kafka: clientOn(client, brokers, context), groupId, topics: [topic], deadLetterTopic },
      ...(!overrides.onSegment && { outputTopic }),
      consumerConfig: quickRebalances(client),
      onWarning: (message) => warnings.push(message),
      ...overrides,
    });
    onTestFinished(() => consumer.stop());
    const warned = (...words: string[]) =>
      until(`a warning says ${words.join(' and ')}`, () =>
        warnings.find((one) => words.every((word) => one.includes(word))),
      );
    return { ...consumer, warnings, warned };
  }

  const createOutputs = (options?: { maxBytes?: number }) =>
    Promise.all([outputTopic, deadLetterTopic].map((name) => createTopic(name, options)));

  const parts = { brokers, redis, buffer, kafka, admin, producer, topic, groupId, outputTopic, deadLetterTopic };
  return { ...parts, newProducer, createTopic, createOutputs, produce, committed, read, output, spanCounts, start };
}
