import { readFileSync } from 'node:fs';
import { describe, expect, it, type TestContext } from 'vitest';
import { runExample } from '../../support/example.js';
import { confluentOn, connected, loadConfluent } from '../../support/kafka-clients.js';
import { parseOutput, spanMessage, useKafka } from '../../support/kafka-fixture.js';
import { until } from '../../support/redis-admin.js';

const setUpBroker = await useKafka();

const TOPICS = ['ingest-spans', 'buffered-segments', 'ingest-spans-dlq'] as const;
const [topic, outputTopic, deadLetterTopic] = TOPICS;
const timestamp = String(Date.now() - 120_000);

interface SampleSpan {
  span_id: string;
  parent_span_id?: string;
  project_id: number;
  name: string;
  is_segment: boolean;
  start_timestamp: number;
  end_timestamp: number;
  attributes: Record<string, { value: unknown }>;
}

const lines = readFileSync(new URL('../../../sample/spans.jsonl', import.meta.url), 'utf8')
  .trim()
  .split('\n');
const sample = lines.map((line): SampleSpan => JSON.parse(line));

/** Counts the span's microseconds that none of its children in the segment covers, one by one. */
function exclusiveMs(span: SampleSpan) {
  const interval = (one: SampleSpan) =>
    [one.start_timestamp, one.end_timestamp].map((at) => Math.round((at - span.start_timestamp) * 1e6));
  const covered = new Uint8Array(interval(span)[1]!);
  for (const child of sample.filter((one) => one.parent_span_id === span.span_id && !one.is_segment)) {
    const [start, end] = interval(child).map((at) => Math.max(at, 0));
    covered.fill(1, start, end);
  }
  return covered.filter((isCovered) => !isCovered).length / 1000;
}

function rootOf(span: SampleSpan): SampleSpan | undefined {
  const parent = sample.find(({ span_id }) => span_id === span.parent_span_id);
  return span.is_segment ? span : parent && rootOf(parent);
}

/** The examples' topics have fixed names, so these tests take turns, and each makes them anew. */
async function setUp(context: TestContext) {
  const fixture = await setUpBroker(context);
  for (const name of TOPICS) await fixture.createTopic(name, { maxBytes: name === topic ? 2_000_000 : 1_048_588 });
  context.onTestFinished(async () => {
    await fixture.admin.deleteTopics({ topics: [...TOPICS] });
    await until(
      'the topics are gone',
      async () => !(await fixture.admin.listTopics()).some((name) => TOPICS.some((one) => one === name)),
    );
  });
  return { ...fixture, env: { KAFKA_BROKERS: fixture.brokers.join(), REDIS_URL: fixture.redis.url } };
}

describe('the Kafka examples', () => {
  it.for(['kafka-consumer.ts', 'kafkajs-consumer.ts'])(
    '%s turns the sample into enriched segments, goes on past dead letters, and stops on SIGTERM',
    async (file, context) => {
      if (file === 'kafka-consumer.ts') loadConfluent(context);
      const { producer, env, read, spanCounts } = await setUp(context);
      const tooLarge = spanMessage(2, 1, { name: 'x'.repeat(1_100_000) });
      const values = ['not a span', tooLarge, ...lines];
      await producer.send({
        topic,
        messages: values.map((value, index) => ({ partition: index % 4, timestamp, value })),
      });

      const example = runExample(file, env);
      await until('the sample is delivered', async () => (await spanCounts()).delivered === sample.length);
      expect(await example.stop()).toEqual({ code: 0, signal: null });

      const segments = (await read(outputTopic)).map(parseOutput);
      expect(segments.filter(({ has_root_span }) => has_root_span)).toHaveLength(
        sample.filter((span) => span.is_segment).length,
      );
      const spans = segments.flatMap((segment) => segment.spans as unknown as SampleSpan[]);
      expect(spans).toHaveLength(sample.length);
      for (const given of sample) {
        const { attributes } = spans.find(({ span_id }) => span_id === given.span_id)!;
        // Each end of each interval is rounded to a microsecond.
        expect(attributes['sentry.exclusive_time_ms']!.value).toBeCloseTo(exclusiveMs(given), 2);
        expect(attributes['sentry.segment.name']?.value).toBe(rootOf(given)?.name);
      }

      const letters = await read(deadLetterTopic);
      const withReason = (reason: string) => letters.find(({ headers }) => String(headers!.reason) === reason)!;
      expect(String(withReason('invalid').value)).toBe('not a span');
      expect(String(withReason('too-large').headers!['cut-from-bytes'])).toBe(String(tooLarge.length));
    },
  );

  it('kafkajs-consumer.ts names a codec that KafkaJS lacks, and ends the process', async (context) => {
    const { brokers, env } = await setUp(context);
    const producer = await connected(confluentOn(brokers, context).producer({ 'compression.codec': 'lz4' }), context);
    // A batch is sent uncompressed unless the codec makes it smaller.
    await producer.send({ topic, messages: [{ value: spanMessage(1, 1, { name: 'x'.repeat(1000) }) }] });

    const example = runExample('kafkajs-consumer.ts', env);
    expect(await example.exited).toEqual({ code: 1, signal: null });
    expect(example.stderr()).toMatch(/The Kafka consumer has died.*LZ4/);
  });
});
