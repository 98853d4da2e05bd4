import { afterAll, beforeAll, beforeEach, expect, it } from 'vitest';
import { NO_JARS, startKafkaCluster, type KafkaCluster } from '../../../scripts/kafka.js';
import { CLIENTS } from '../../support/kafka-clients.js';
import { setUpOn, shapesOf, spanMessage } from '../../support/kafka-fixture.js';
import { until } from '../../support/redis-admin.js';

let cluster: KafkaCluster | undefined;
beforeEach(({ skip }) => void (NO_JARS && skip(NO_JARS)));
beforeAll(async () => void (cluster = NO_JARS ? undefined : await startKafkaCluster(1)), 240_000);
afterAll(() => cluster?.stop());

it('resumes its output with either client when the broker restarts', { timeout: 300_000 }, async (context) => {
  const runs = await Promise.all(
    CLIENTS.map(async (client) => {
      const fixture = await setUpOn(cluster!.brokers, context, { rootTimeoutMs: 1000 });
      await fixture.createOutputs();
      const consumer = await fixture.start(client);
      await fixture.produce(0, Date.now(), spanMessage(1, 1));
      await fixture.output(1);
      return { ...fixture, ...consumer };
    }),
  );

  await cluster!.kill(0);
  for (const { warned, topic } of runs) await warned(`Cannot read offsets of the topic "${topic}"`);
  await cluster!.restart(0);

  await Promise.all(
    runs.map(async ({ newProducer, topic, output }) => {
      const producer = await newProducer({ retry: { retries: 20, maxRetryTime: 500 } });
      await until('the broker takes messages', () =>
        producer.send({ topic, messages: [1, 2].map((span) => ({ partition: span, value: spanMessage(2, span) })) }),
      );
      expect(shapesOf(await output(3, 30_000))).toEqual([
        [1, 1],
        [2, 2],
      ]);
    }),
  );
});
