import { createRequire } from 'node:module';
import { Kafka, logLevel } from 'kafkajs';
import type { TestContext } from 'vitest';
import type { KafkaJS } from '../../examples/node_modules/@confluentinc/kafka-javascript/types/index.js';
import { messageOf } from '../../src/errors.js';

export const CLIENTS = ['KafkaJS', 'Confluent'] as const;
export type ClientName = (typeof CLIENTS)[number];

export const kafkaJsOn = (brokers: string[]) => new Kafka({ brokers, logLevel: logLevel.NOTHING });

export function confluentOn(brokers: string[], context: Pick<TestContext, 'skip'>) {
  const { Kafka, logLevel } = loadConfluent(context);
  return new Kafka({ kafkaJS: { brokers, logLevel: logLevel.NOTHING } });
}

export const clientOn = (client: ClientName, brokers: string[], context: Pick<TestContext, 'skip'>) =>
  client === 'KafkaJS' ? kafkaJsOn(brokers) : confluentOn(brokers, context);

/** The `consumerConfig` with which a rebalance takes seconds. */
export function quickRebalances(client: ClientName) {
  const settings = { sessionTimeout: 10_000, heartbeatInterval: 500 };
  return client === 'KafkaJS' ? settings : { kafkaJS: settings };
}

/** Connects a client, and disconnects it at the end of the test. */
export async function connected<T extends { connect(): Promise<void>; disconnect(): Promise<void> }>(
  client: T,
  { onTestFinished }: TestContext,
) {
  onTestFinished(() => client.disconnect());
  await client.connect();
  return client;
}

/** Skips the test where the client is not built. Under CI, that is an error. */
export function loadConfluent({ skip }: Pick<TestContext, 'skip'>): typeof KafkaJS {
  try {
    return createRequire(new URL('../../examples/', import.meta.url))('@confluentinc/kafka-javascript').KafkaJS;
  } catch (error) {
    const reason = `Confluent's client does not load. Run "npm run setup:kafka". ${messageOf(error).split('\n')[0]}`;
    if (process.env.CI) throw new Error(reason, { cause: error });
    return skip(reason);
  }
}
