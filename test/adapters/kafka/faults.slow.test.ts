// Ordinary events on a cluster, which startKafkaConsumer has to pass with either client.
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { CLIENTS } from '../../support/kafka-clients.js';
import { range, shapesOf, spanMessage, useKafka, type KafkaFixture } from '../../support/kafka-fixture.js';
import { send, until } from '../../support/redis-admin.js';

const setUp = await useKafka();

const QUICK = { rootTimeoutMs: 500 };

async function beginTransaction({ newProducer, topic }: KafkaFixture, partition: number, ...values: string[]) {
  const producer = await newProducer({ transactionalId: `${topic}-${partition}`, retry: { retries: 20 } });
  const transaction = await until('the coordinator answers', () => producer.transaction());
  await transaction.send({ topic, messages: values.map((value) => ({ partition, value })) });
  return transaction;
}

describe.concurrent.each(CLIENTS)('the consumer, with %s', (client) => {
  it('names the partition that the clock has waited 30 s for, and calls no held segment due', async (context) => {
    const fixture = await setUp(context, QUICK);
    const { buffer, topic, produce, start } = fixture;
    await fixture.createOutputs();
    const { clock, warnings, warned } = await start(client);
    await until('the clock runs', () => clock.now() > 0);
    const transaction = await beginTransaction(fixture, 2, spanMessage(1, 2));
    const begunAt = Date.now();
    await produce(0, Date.now(), spanMessage(1, 1));

    await warned('has stood still for 30 s', `partition 2 of "${topic}"`);
    expect(Date.now() - begunAt).toBeGreaterThan(20_000);
    expect(await buffer.stats()).toMatchObject({ segments: { open: 1, due: 0 }, oldestOverdueMs: 0 });
    await transaction.commit();
    expect(shapesOf(await fixture.output(2))).toEqual([[1, 2]]);
    expect(warnings).toHaveLength(1);
  });

  it('pauses while the output fails for longer than ttlMs, and resumes with it', async (context) => {
    const { produce, committed, spanCounts, start } = await setUp(context, {
      ...QUICK,
      timeoutMs: 500,
      ttlMs: 12_000,
      leaseMs: 4000,
    });
    const delivered = new Set<string>();
    let isDown = true;
    const { warned } = await start(client, {
      deadLetterTopic: undefined,
      onDeadLetter: () => expect.unreachable(),
      onSegment({ traceId }) {
        if (isDown) throw new Error('The output is down');
        delivered.add(traceId);
      },
    });
    await produce(0, Date.now(), ...range(20).map((trace) => spanMessage(trace, 1)));
    await warned('No segment has been delivered for 3000 ms');
    await produce(0, Date.now(), ...range(500, 21).map((trace) => spanMessage(trace, 1)));

    await until('what was read has expired', async () => (await spanCounts()).expired === 20);
    // Long enough for the consumer to see that Redis is empty.
    await sleep(3000);
    expect(await committed(0)).toBe(20);
    isDown = false;
    await until('the rest is delivered', async () => (await spanCounts()).delivered === 500);
    expect(await spanCounts()).toMatchObject({ accepted: 520, expired: 20 });
    expect(delivered.size).toBeGreaterThanOrEqual(500);
  });

  it('reads a backlog that is larger than Redis and mostly in one partition, in whole segments', async (context) => {
    const fixture = await setUp(context);
    const { redis, producer, topic, spanCounts } = fixture;
    const [traces, startedAt] = [2000, Date.now() - 7_200_000];
    // Traces of six spans, over seven minutes. The three small partitions alone would fill Redis.
    const partitionOf = [0, 0, 0, 1, 2, 3];
    for (let first = 1; first <= traces; first += 100) {
      const messages = range(100, first).flatMap((trace) =>
        partitionOf.map((partition, index) => ({
          partition,
          timestamp: String(startedAt + trace * 200 + index),
          value: spanMessage(trace, index + 1, { name: randomBytes(1000).toString('base64') }),
        })),
      );
      await producer.send({ topic, messages });
    }
    await send(redis, 'CONFIG', 'SET', 'maxmemory', '8mb');
    await fixture.createOutputs();
    await fixture.start(client);

    const outputs = await fixture.output(traces * 6, 150_000);
    expect(shapesOf(outputs)).toEqual(range(traces).map((trace) => [trace, 6]));
    expect(await spanCounts()).toMatchObject({ accepted: traces * 6, buffered: 0 });
  });

  it('takes partitions that end in a marker or an aborted transaction as read', async (context) => {
    const fixture = await setUp(context, QUICK);
    const { produce, committed, output } = fixture;
    await fixture.createOutputs();
    await (await beginTransaction(fixture, 0, spanMessage(1, 1), spanMessage(1, 2))).commit();
    await produce(1, Date.now(), spanMessage(2, 1));
    await (await beginTransaction(fixture, 1, spanMessage(8, 1))).abort();
    await (await beginTransaction(fixture, 2, spanMessage(9, 1))).abort();
    await fixture.start(client);
    expect(shapesOf(await output(3))).toEqual([
      [1, 2],
      [2, 1],
    ]);

    await (await beginTransaction(fixture, 3, spanMessage(7, 1))).abort();
    await produce(0, Date.now(), spanMessage(3, 1));
    expect(shapesOf(await output(4))).toEqual([
      [1, 2],
      [2, 1],
      [3, 1],
    ]);
    await until('the last marker is committed', async () => (await committed(3)) === 2);
    expect(await Promise.all([0, 1, 2].map(committed))).toEqual([4, 3, 2]);
  });

  it('holds segments while a transaction is open on one partition', async (context) => {
    const fixture = await setUp(context, QUICK);
    const { produce, committed, spanCounts } = fixture;
    await fixture.createOutputs();
    const transaction = await beginTransaction(fixture, 1, ...range(50).map((trace) => spanMessage(trace, 2)));
    await produce(1, Date.now(), spanMessage(1, 3));
    await produce(0, Date.now(), ...range(50).map((trace) => spanMessage(trace, 1)));
    await fixture.start(client, { intervalMs: 100 });

    await until('the consumer has met the roots', async () => (await committed(0)) >= 0);
    // Several times as long as the roots would stay.
    await sleep(3000);
    expect((await spanCounts()).delivered).toBe(0);
    await transaction.commit();
    expect(shapesOf(await fixture.output(101))).toEqual(range(50).map((trace) => [trace, trace === 1 ? 3 : 2]));
  });

  it('reads partitions that are added within 30 s, and cuts no segment meanwhile', async (context) => {
    const fixture = await setUp(context, QUICK);
    const { admin, topic, produce, output, newProducer } = fixture;
    await fixture.createOutputs();
    await fixture.start(client);
    await produce(0, Date.now(), spanMessage(1, 1));
    await output(1);

    await admin.createPartitions({ topicPartitions: [{ topic, count: 6 }] });
    const producer = await newProducer({ metadataMaxAge: 0 });
    const messages = [{ partition: 5, value: spanMessage(2, 2) }];
    await until('the partition takes a message', async () => (await producer.send({ topic, messages })).length > 0);
    await produce(0, Date.now(), spanMessage(2, 1));
    expect(shapesOf(await output(3, 30_000))).toEqual([
      [1, 1],
      [2, 2],
    ]);
  });

  it('names each missing topic, and goes on once it exists', async (context) => {
    const fixture = await setUp(context, QUICK);
    const { producer, outputTopic, deadLetterTopic, createTopic } = fixture;
    const topic = `${fixture.topic}-late`;
    const { warned } = await fixture.start(client, { topics: [topic] });
    for (const name of [topic, outputTopic, deadLetterTopic]) await warned(`The topic "${name}" does not exist`);

    await createTopic(topic);
    await producer.send({ topic, messages: [spanMessage(1, 1), 'no span'].map((value) => ({ partition: 0, value })) });
    await warned('is paused', `Cannot write to the topic "${deadLetterTopic}": it does not exist`);
    await createTopic(deadLetterTopic);
    await warned(`Cannot write to the topic "${outputTopic}": it does not exist`);
    await createTopic(outputTopic);

    expect(shapesOf(await fixture.output(1))).toEqual([[1, 1]]);
    expect((await fixture.read(deadLetterTopic)).map(({ value }) => String(value))).toEqual(['no span']);
  });

  it('names topics that are deleted under it, and goes on once they are made again', async (context) => {
    const fixture = await setUp(context, QUICK);
    const { admin, topic, outputTopic, produce, output } = fixture;
    await fixture.createOutputs();
    const { warned } = await fixture.start(client);
    await produce(0, Date.now(), spanMessage(1, 1), spanMessage(1, 2));
    await output(2);

    await admin.deleteTopics({ topics: [topic, outputTopic] });
    await warned(`Cannot read offsets of the topic "${topic}": it does not exist`);
    await warned(`The topic "${outputTopic}" does not exist`);
    await admin.disconnect();
    const again = await setUp(context);
    for (const name of [topic, outputTopic]) await again.createTopic(name);
    await again.producer.send({
      topic,
      messages: [1, 2, 3].map((span) => ({ partition: 0, value: spanMessage(2, span) })),
    });
    await admin.connect();
    expect(shapesOf(await output(5))).toEqual([[2, 3]]);
  });
});
