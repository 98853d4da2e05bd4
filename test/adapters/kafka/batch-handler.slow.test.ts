import { describe, expect, it } from 'vitest';
import { BackpressureError, RedisUnavailableError, SpansBuffer } from '../../../src/index.js';
import { createBatchHandler, type BatchHandlerOptions, type KafkaBatchPayload } from '../../../src/kafka.js';
import { PARTITIONS, range, spanMessage, type KafkaFixture } from '../../support/kafka-fixture.js';
import { useKafkaParts } from '../../support/kafka-parts.js';
import { startProxy } from '../../support/proxy.js';
import { send, until } from '../../support/redis-admin.js';

const setUp = await useKafkaParts();

const fillRedis = ({ redis }: KafkaFixture) => send(redis, 'CONFIG', 'SET', 'maxmemory', 1);
const freeRedis = ({ redis }: KafkaFixture) => send(redis, 'CONFIG', 'SET', 'maxmemory', 0);

/** A batch with any offsets, for a handler that no client runs. */
function handMadeBatch(topic: string, offsets: string[], lastOffset: string) {
  const [resolved, committed]: [string[], string[]] = [[], []];
  const messages = offsets.map((offset, index) => ({
    offset,
    key: null,
    value: Buffer.from(spanMessage(1, index + 1)),
  }));
  const payload: KafkaBatchPayload = {
    batch: {
      topic,
      partition: 0,
      highWatermark: String(BigInt(lastOffset) + 1n),
      messages,
      lastOffset: () => lastOffset,
    },
    resolveOffset: (offset) => void resolved.push(offset),
    commitOffsetsIfNecessary: async ({ topics }) => void committed.push(topics[0]!.partitions[0]!.offset),
    heartbeat: async () => {},
    pause: () => () => {},
    isRunning: () => true,
    isStale: () => false,
  };
  return { payload, resolved, committed };
}

describe.concurrent('the batch handler', () => {
  it('stores a large batch byte for byte, and commits it', async (context) => {
    const { buffer, produce, consume, committed } = await setUp(context, { maxSegmentSpans: 5000 });
    const values = Array.from({ length: 2500 }, (_, index) => spanMessage(1, index + 1, { name: 'größe ✓' }));
    await produce(0, Date.now(), ...values);
    await consume();

    await until('all is committed', async () => (await committed(0)) === 2500);
    const [segment] = await buffer.claimSegments({ force: true });
    expect(segment!.spans.map(({ payload }) => payload.toString())).toEqual(values);
  });

  it('hands invalid and rejected messages to the dead-letter hook, and keeps the rest', async (context) => {
    const { buffer, topic, produce, consume, committed } = await setUp(context, { maxSpanBytes: 1000 });
    const [noTrace, large] = [
      spanMessage(1, 2, { trace_id: undefined }),
      spanMessage(1, 3, { name: 'x'.repeat(1000) }),
    ];
    await produce(2, Date.now(), '{"cut', spanMessage(1, 1), null, noTrace, large, spanMessage(1, 4));
    await produce(3, Date.now(), 'nothing but this');
    const { deadLetters } = await consume();

    await until('all is committed', async () => (await committed(2)) === 6 && (await committed(3)) === 1);
    expect(deadLetters.filter(({ partition }) => partition === 2)).toMatchObject([
      { topic, message: { offset: '0' }, reason: 'invalid', problem: expect.stringContaining('JSON') },
      { topic, message: { offset: '2' }, reason: 'invalid', problem: 'The message has no value' },
      { topic, message: { offset: '3' }, reason: 'invalid', problem: expect.stringContaining('trace_id') },
      { topic, message: { offset: '4', value: Buffer.from(large) }, reason: 'too-large' },
    ]);
    expect(deadLetters).toHaveLength(5);
    expect((await buffer.stats()).spans.buffered).toBe(2);
  });

  it('commits nothing until a failing dead-letter hook succeeds', async (context) => {
    const { buffer, produce, consume, committed } = await setUp(context);
    await produce(0, Date.now(), spanMessage(1, 1), 'invalid');
    const offsetsAtCalls: number[] = [];
    await consume({
      async onDeadLetter() {
        if (offsetsAtCalls.push(await committed(0)) < 3) throw new Error('The dead-letter topic is down');
      },
    });

    await until('all is committed', async () => (await committed(0)) === 2);
    expect(offsetsAtCalls).toEqual([-1, -1, -1]);
    expect((await buffer.stats()).spans).toMatchObject({ accepted: 1, duplicates: 2 });
  });

  it('sends heartbeats while a hook is slow', async (context) => {
    const { produce, consume, committed } = await setUp(context);
    let finish: (() => void) | undefined;
    const { events } = await consume({ onDeadLetter: () => new Promise<void>((resolve) => (finish = resolve)) });
    await produce(0, Date.now(), 'invalid');
    await until('the hook runs', () => finish);

    const before = events.heartbeats;
    await until('heartbeats are sent', () => events.heartbeats >= before + 3);
    expect(await committed(0)).toBe(-1);
    finish!();
    await until('all is committed', async () => (await committed(0)) === 1);
  });

  it('pauses the partition while Redis is full, with heartbeats, and goes on afterwards', async (context) => {
    const fixture = await setUp(context);
    const { buffer, topic, produce, consume, committed } = fixture;
    await fillRedis(fixture);
    await produce(1, Date.now(), spanMessage(1, 1), spanMessage(1, 2));
    const pauses: unknown[] = [];
    const { consumer, events } = await consume({ onPause: (pause) => pauses.push(pause) });

    await until('the partition is paused', () => pauses.length > 0);
    const before = events.heartbeats;
    await until('heartbeats are sent', () => events.heartbeats >= before + 6);
    expect(pauses).toEqual([{ topic, partition: 1, error: expect.any(BackpressureError) }]);
    expect(consumer.paused()).toEqual([{ topic, partitions: [1] }]);
    expect(await committed(1)).toBe(-1);

    await freeRedis(fixture);
    await produce(1, Date.now(), spanMessage(1, 3));
    await until('all is committed', async () => (await committed(1)) === 3);
    expect((await buffer.stats()).spans.buffered).toBe(3);
  });

  it('lets the consumer stop during a pause, without committing the batch', async (context) => {
    const fixture = await setUp(context);
    await fillRedis(fixture);
    await fixture.produce(0, Date.now(), spanMessage(1, 1));
    const { consumer, events } = await fixture.consume();
    await until('the partition is paused', () => consumer.paused().length > 0);

    await consumer.disconnect();
    expect(await fixture.committed(0)).toBe(-1);
    expect(events.crashes).toBe(0);
  });

  it('takes part in a rebalance during a pause, and leaves no partition paused', async (context) => {
    const fixture = await setUp(context);
    const { buffer, produce, consume } = fixture;
    await fillRedis(fixture);
    for (let partition = 0; partition < PARTITIONS; partition++) {
      await produce(partition, Date.now(), spanMessage(partition + 1, 1));
    }
    const first = await consume();
    await until('a partition is paused', () => first.consumer.paused().length > 0);
    await consume();
    await until('the first consumer has joined again', () => first.events.joins > 1);

    await freeRedis(fixture);
    await until('all is stored', async () => (await buffer.stats()).spans.buffered === PARTITIONS);
    await until('nothing is paused', () => first.consumer.paused().length === 0);
    expect(first.events.crashes).toBe(0);
  });

  it('waits for a Redis that is unreachable', async (context) => {
    const { redis, topic, startClock } = await setUp(context);
    const proxy = await startProxy(redis);
    const buffer = new SpansBuffer({ redis: proxy.url, commandTimeoutMs: 500 });
    context.onTestFinished(() => buffer.close().then(() => proxy.stop()));
    const { payload, resolved } = handMadeBatch(topic, ['0'], '0');
    const errors: Error[] = [];
    const { clock } = await startClock();

    proxy.refuse();
    const options: BatchHandlerOptions = { clock, onDeadLetter() {}, onPause: ({ error }) => errors.push(error) };
    const handled = createBatchHandler(buffer, options)(payload);
    await until('the partition is paused', () => errors.length > 0);
    expect(errors).toEqual([expect.any(RedisUnavailableError)]);
    expect(resolved).toEqual([]);

    proxy.resume();
    await handled;
    expect(resolved).toEqual(['0']);
  });

  it("commits past a transaction's marker, with offsets above 2^53", async (context) => {
    const { buffer, topic, startClock } = await setUp(context);
    const { payload, resolved, committed } = handMadeBatch(topic, ['9007199254740993'], '9007199254740994');
    await createBatchHandler(buffer, { ...(await startClock()), onDeadLetter() {} })(payload);
    expect({ resolved, committed }).toEqual({ resolved: ['9007199254740994'], committed: ['9007199254740995'] });
  });

  it('pauses while no flusher delivers, and loses no message that it hands back to KafkaJS', async (context) => {
    const { buffer, produce, consume, committed, startClock, flush } = await setUp(context, { rootTimeoutMs: 100 });
    const warnings: string[] = [];
    const { clock } = await startClock({ onWarning: (message) => warnings.push(message) });
    const { consumer } = await consume({ clock, maxOutputFailureMs: 500 });
    await produce(0, Date.now(), ...range(20).map((trace) => spanMessage(trace, 1)));
    await until('it warns', () => warnings.length > 0);
    await produce(0, Date.now(), spanMessage(21, 1), spanMessage(21, 2));
    await until('the partition is paused', () => consumer.paused().length > 0);
    expect(await committed(0)).toBe(20);

    expect(await flush(clock)).toHaveLength(20);
    await until('all is committed', async () => (await committed(0)) === 22);
    expect((await buffer.stats()).spans).toMatchObject({ accepted: 22, duplicates: 0 });
  });

  it('refuses a topic that the clock does not watch, and options that it cannot use', async (context) => {
    const { buffer, startClock } = await setUp(context);
    const { clock } = await startClock();
    const { payload, resolved } = handMadeBatch('another', ['0'], '0');
    const create = (options: object) => createBatchHandler(buffer, { clock, onDeadLetter() {}, ...options });

    await expect(create({})(payload)).rejects.toThrow('topics must include "another"');
    expect(resolved).toEqual([]);
    expect(() => create({ clock: Promise.resolve(clock) })).toThrow(/^clock must/);
    expect(() => create({ onDeadLetter: undefined })).toThrow(/^onDeadLetter must/);
    expect(() => create({ onPause: true })).toThrow(/^onPause must/);
  });
});
