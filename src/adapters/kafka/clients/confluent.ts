import type { EventEmitter } from 'node:events';
import type { KafkaAdmin, KafkaBatchPayload, KafkaConsumer } from '../client.js';
import type { Admin, ClientConfig, Connected, Consumer, ConsumerPlan, Driver, Producer } from './driver.js';
import { connected, FETCH_WAIT_MS, MAX_BACK_OFF_MS, METADATA_MAX_AGE_MS } from './driver.js';
import type { Sending } from './senders.js';

interface Logger {
  error(message: string, extra?: object): void;
  warn(message: string, extra?: object): void;
  info(message: string, extra?: object): void;
  debug(message: string, extra?: object): void;
  setLogLevel(level: number): void;
}

interface Client extends Connected {
  connect(): Promise<void>;
}

interface ConfluentConsumer extends Client, KafkaConsumer {
  subscribe(subscription: { topics: string[] }): Promise<void>;
  run(config: { eachBatch(payload: KafkaBatchPayload): Promise<void> }): Promise<void>;
}

/** The librdkafka binding under a producer. */
interface Binding extends EventEmitter {
  produce(
    topic: string,
    partition: number,
    value: Buffer | null,
    key: Buffer | string | null,
    timestamp: number,
    opaque: Sending,
    headers: Record<string, string>[],
  ): void;
}

/** The `KafkaJS.Kafka` of `@confluentinc/kafka-javascript`. */
export interface Confluent {
  admin(config: ClientConfig): Client & KafkaAdmin & { fetchTopicMetadata(options: { topics: string[] }): unknown };
  producer(config: ClientConfig): Client & Producer & { logger(): Logger; _getInternalClient?(): Binding };
  consumer(config: ClientConfig): ConfluentConsumer;
}

/** The client has no event for a fatal error, or a batch that it cannot decompress. It logs them and reads no further. */
const DEATH = /\bfatal (consumer )?error(: .*)?|Local: (Not implemented|Invalid compressed data)/i;

const ANY_PARTITION = -1;
const NO_TIMESTAMP = 0;

const RECONNECTING = { 'reconnect.backoff.ms': 100, 'reconnect.backoff.max.ms': MAX_BACK_OFF_MS };
const RETRYING = { 'retry.backoff.ms': 100, 'retry.backoff.max.ms': MAX_BACK_OFF_MS };

export class ConfluentDriver implements Driver {
  readonly #kafka: Confluent;
  /** The application's own logger, which only a connected client reveals. */
  #logger: Logger | undefined;

  constructor(kafka: Confluent) {
    this.#kafka = kafka;
  }

  async connectAdmin(): Promise<Admin> {
    const admin = await connected(this.#kafka.admin({ ...RECONNECTING, ...RETRYING }));
    return {
      fetchTopicOffsets: (topic) => admin.fetchTopicOffsets(topic),
      fetchOffsets: (options) => admin.fetchOffsets(options),
      async describeTopic(topic) {
        await admin.fetchTopicMetadata({ topics: [topic] });
        return {};
      },
      disconnect: () => admin.disconnect(),
    };
  }

  async connectProducer(maxMessageBytes: number, config: ClientConfig): Promise<Producer> {
    const producer = this.#kafka.producer({
      ...RECONNECTING,
      ...RETRYING,
      // The partitioner of KafkaJS and of Java's client, so that a trace has one partition whoever writes it.
      partitioner: 'murmur2_random',
      'message.max.bytes': maxMessageBytes,
      // Redis keeps what has failed, and a stop waits for what has not.
      'message.timeout.ms': 20_000,
      'topic.metadata.propagation.max.ms': METADATA_MAX_AGE_MS,
      'topic.metadata.refresh.interval.ms': METADATA_MAX_AGE_MS,
      ...config,
    });
    await connected(producer);
    this.#logger = producer.logger();
    const binding = producer._getInternalClient?.();
    if (!binding) return producer;
    reportSuccessDirectly(binding);
    return {
      send: (record) => producer.send(record),
      produce: (topic, sending) => produceOn(binding, topic, sending),
      disconnect: () => producer.disconnect(),
    };
  }

  async connectConsumer({ groupId, fromBeginning, config, onDeath }: ConsumerPlan): Promise<Consumer> {
    const kafkaJS = config.kafkaJS as { logger?: Logger } | undefined;
    const logger = watched(kafkaJS?.logger ?? this.#logger, onDeath);
    const client = this.#kafka.consumer({
      ...RECONNECTING,
      ...RETRYING,
      'js.consumer.max.batch.size': 1000,
      'topic.metadata.refresh.interval.ms': METADATA_MAX_AGE_MS,
      'fetch.wait.max.ms': FETCH_WAIT_MS,
      'fetch.queue.backoff.ms': 20,
      // What is fetched ahead is thrown away when its partition pauses.
      'queued.min.messages': 20_000,
      ...config,
      // The client takes `maxBytes` for each partition, and by default would read 10 MiB of one before it turns to the next.
      kafkaJS: { allowAutoTopicCreation: false, maxBytes: 1_048_576, ...kafkaJS, groupId, fromBeginning, logger },
      'enable.auto.commit': false,
    });
    await connected(client);
    return {
      client,
      async read(topics, eachBatch) {
        await client.subscribe({ topics });
        await client.run({ eachBatch });
      },
      disconnect: () => client.disconnect(),
    };
  }
}

/** What the producer's `send` does, without its promises, which cost more than all else that is done for a small segment. */
function produceOn(binding: Binding, topic: string, sending: Sending): void {
  const { key, value, headers } = sending.message;
  try {
    const list = Object.keys(headers).map((name) => ({ [name]: headers[name]! }));
    binding.produce(topic, ANY_PARTITION, value, key, NO_TIMESTAMP, sending, list);
  } catch (error) {
    sending.reject(error);
  }
}

/** The producer's own listener makes metadata of each report, which nothing here reads. It still hears of failures. */
function reportSuccessDirectly(binding: Binding): void {
  const listeners = binding.listeners('delivery-report') as ((error: unknown, report: unknown) => void)[];
  binding.removeAllListeners('delivery-report').on('delivery-report', (error, report: { opaque: Sending }) => {
    if (!error) report.opaque.resolve();
    else for (const listener of listeners) listener(error, report);
  });
}

function watched(logger: Logger | undefined, onDeath: ConsumerPlan['onDeath']): Logger {
  return {
    error(message, extra) {
      logger?.error(message, extra);
      const cause = DEATH.exec(message)?.[0];
      if (cause) onDeath(new Error(cause));
    },
    warn: (message, extra) => logger?.warn(message, extra),
    info: (message, extra) => logger?.info(message, extra),
    debug: (message, extra) => logger?.debug(message, extra),
    setLogLevel: (level) => logger?.setLogLevel(level),
  };
}
