// KAFKA_RUN_SPANS=200000 makes this the full run, in which every broker and every consumer is killed once.
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, beforeEach, expect, it, type TestContext } from 'vitest';
import { NO_JARS, startKafkaCluster, type KafkaCluster } from '../../../scripts/kafka.js';
import { runProgram } from '../../support/example.js';
import { CLIENTS, confluentOn, connected, quickRebalances, type ClientName } from '../../support/kafka-clients.js';
import { PARTITIONS, range, setUpOn, spanId, spanMessage, traceId } from '../../support/kafka-fixture.js';
import { until } from '../../support/redis-admin.js';

const SPANS = Number(process.env.KAFKA_RUN_SPANS ?? 10_000);
const SPANS_PER_TRACE = 10;
const TRACES = Math.ceil(SPANS / SPANS_PER_TRACE);
const ROUNDS = SPANS > 10_000 ? 3 : 1;
const PATIENCE_MS = 180_000;

let cluster: KafkaCluster | undefined;
beforeEach(({ skip }) => void (NO_JARS && skip(NO_JARS)));
beforeAll(async () => void (cluster = NO_JARS ? undefined : await startKafkaCluster(3)), 300_000);
afterAll(() => cluster?.stop());

/** Three consumers of one client, with topics and a Redis of their own. */
async function startGroup(client: ClientName, context: TestContext) {
  const { brokers } = cluster!;
  const fixture = await setUpOn(brokers, context);
  const { topic, groupId, outputTopic, deadLetterTopic, redis, admin } = fixture;
  await fixture.createOutputs();
  // Idempotent, so that the topic holds each span once.
  const settings = {
    'enable.idempotence': true,
    retries: 1000,
    'retry.backoff.max.ms': 500,
    'reconnect.backoff.max.ms': 500,
  };
  const producer = await connected(confluentOn(brokers, context).producer(settings), context);

  const options = { groupId, topics: [topic], outputTopic, deadLetterTopic, consumerConfig: quickRebalances(client) };
  const startConsumer = () =>
    runProgram(['test/support/kafka-member.ts', JSON.stringify({ client, brokers, redis: redis.url, options })]);
  const consumers = range(3).map(startConsumer);
  await until(
    'three consumers have joined',
    async () => {
      const [group] = (await admin.describeGroups([groupId])).groups;
      return group!.state === 'Stable' && group!.members.length === 3;
    },
    PATIENCE_MS,
  );

  let sentTraces = 0;
  /** Sends the next traces over two seconds, each scattered over the partitions. */
  async function send(count: number) {
    const traces = range(Math.min(count, TRACES - sentTraces), sentTraces + 1);
    sentTraces += traces.length;
    const sends = [];
    while (traces.length > 0) {
      const messages = traces.splice(0, Math.ceil(count / 20)).flatMap((trace) =>
        range(SPANS_PER_TRACE).map((span) => ({
          partition: (trace + span) % PARTITIONS,
          value: spanMessage(trace, span),
        })),
      );
      sends.push(producer.send({ topic, messages }));
      await sleep(100);
    }
    await Promise.all(sends);
    const sent = sentTraces * SPANS_PER_TRACE;
    await until('they are read', async () => (await fixture.spanCounts()).accepted >= sent, PATIENCE_MS);
  }

  async function replace(index: number) {
    expect(await consumers[index]!.stop('SIGKILL')).toEqual({ code: null, signal: 'SIGKILL' });
    consumers[index] = startConsumer();
  }
  return { ...fixture, consumers, send, replace };
}

it(
  `passes ${SPANS} spans with either client, whole, while brokers and consumers are killed in turn`,
  { timeout: 900_000 },
  async (context) => {
    const groups = await Promise.all(CLIENTS.map((client) => startGroup(client, context)));
    const share = Math.ceil(TRACES / (2 * ROUNDS));
    const underTraffic = (fault: () => Promise<unknown>) =>
      Promise.all([...groups.map(({ send }) => send(share)), sleep(1000).then(fault)]);

    for (const index of range(ROUNDS, 0)) {
      await underTraffic(() => cluster!.kill(index));
      await underTraffic(() => Promise.all(groups.map(({ replace }) => replace(index))));
      if (index === ROUNDS - 1) break;
      await cluster!.restart(index);
      await until(
        'the broker has caught up',
        async () => {
          const { topics } = await groups[0]!.admin.fetchTopicMetadata();
          return topics.every(({ partitions }) => partitions.every(({ isr }) => isr.length === 3));
        },
        PATIENCE_MS,
      );
    }

    for (const { output, consumers, spanCounts } of groups) {
      const outputs = await output(TRACES * SPANS_PER_TRACE, PATIENCE_MS);
      // Delivery is at least once, and a repeat has the same id.
      const segments = [...new Map(outputs.map((segment) => [segment.deliveryId, segment])).values()];
      expect(segments.map(({ trace_id }) => trace_id).sort()).toEqual(range(TRACES).map(traceId));
      const whole = range(SPANS_PER_TRACE).map(spanId).join();
      expect(outputs.filter(({ spans }) => spans.map(({ span_id }) => span_id).join() !== whole)).toEqual([]);
      expect(await spanCounts()).toMatchObject({ accepted: TRACES * SPANS_PER_TRACE, buffered: 0, expired: 0 });
      expect(consumers.map(({ child }) => child.exitCode)).toEqual([null, null, null]);
    }
  },
);
