// The clock and the handler, wired by hand as a program does that leaves out startKafkaConsumer.
import type { TestContext } from 'vitest';
import type { Segment } from '../../src/index.js';
import { createBatchHandler, KafkaClock } from '../../src/kafka.js';
import type { BatchHandlerOptions, DeadLetter, KafkaAdmin, KafkaClockOptions } from '../../src/kafka.js';
import { useKafka, type FixtureOptions, type KafkaFixture } from './kafka-fixture.js';
import { until } from './redis-admin.js';

/** Short, so that a rebalance takes seconds. */
export const CONSUMER_TIMING = { sessionTimeout: 6000, heartbeatInterval: 200, maxWaitTimeInMs: 100 };

export async function useKafkaParts() {
  const setUp = await useKafka();
  return async (context: TestContext, options?: FixtureOptions) => withParts(await setUp(context, options), context);
}

function withParts(fixture: KafkaFixture, { onTestFinished }: TestContext) {
  const { buffer, kafka, admin, topic, groupId } = fixture;

  async function startClock(overrides: Partial<KafkaClockOptions> = {}) {
    let readings = 0;
    const counting: KafkaAdmin = {
      fetchTopicOffsets: (name) => (readings++, admin.fetchTopicOffsets(name)),
      fetchOffsets: admin.fetchOffsets,
    };
    const clock = await KafkaClock.start(buffer, {
      admin: counting,
      groupId,
      topics: [topic],
      intervalMs: 50,
      ...overrides,
    });
    onTestFinished(() => clock.stop());

    /** Resolves once the clock has seen the broker as it is at this call. */
    async function refreshed() {
      const before = readings;
      await until('the clock has read the offsets', () => readings >= before + 2);
    }
    return { clock, refreshed };
  }

  /** Joins the group with KafkaJS's defaults for committing and resolving. */
  async function consume(handlerOptions: Partial<BatchHandlerOptions> & { paused?: number[] } = {}) {
    const deadLetters: DeadLetter[] = [];
    const events = { heartbeats: 0, joins: 0, crashes: 0 };
    const clock = handlerOptions.clock ?? (await startClock()).clock;
    const onDeadLetter = (letter: DeadLetter) => deadLetters.push(letter);
    const eachBatch = createBatchHandler(buffer, { clock, onDeadLetter, ...handlerOptions });

    // One batch of records for each fetch, so that a test decides which messages are stored together.
    const consumer = kafka.consumer({ groupId, maxBytesPerPartition: 1, ...CONSUMER_TIMING });
    onTestFinished(() => consumer.disconnect());
    consumer.on('consumer.heartbeat', () => events.heartbeats++);
    consumer.on('consumer.crash', () => events.crashes++);
    consumer.on('consumer.group_join', () => {
      if (events.joins++ === 0 && handlerOptions.paused) consumer.pause([{ topic, partitions: handlerOptions.paused }]);
    });
    await consumer.subscribe({ topics: [topic], fromBeginning: true });
    await consumer.run({ eachBatch });
    return { consumer, deadLetters, events };
  }

  /** One pass of a flusher on the clock. */
  async function flush(clock: KafkaClock) {
    const segments: Segment[] = [];
    await buffer.flushSegments((segment) => segments.push(segment), { now: clock.now() });
    return segments;
  }

  return { ...fixture, startClock, consume, flush };
}
