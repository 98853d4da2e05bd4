import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../../../errors.js';
import type { KafkaBatchPayload, KafkaConsumer, TopicCommits } from '../client.js';
import { causesOf } from '../failures.js';
import type { Admin, ClientConfig, Connected, Consumer, ConsumerPlan, Driver, Producer } from './driver.js';
import { connected, FETCH_WAIT_MS, MAX_BACK_OFF_MS, METADATA_MAX_AGE_MS } from './driver.js';

interface Client extends Connected {
  connect(): Promise<void>;
}

interface TopicPartitions {
  topic: string;
  partitions: { partition: number }[];
}

/** The connections of a consumer, as KafkaJS hands them to a partition assigner. */
interface Cluster extends Client {
  addTargetTopic(topic: string): Promise<void>;
  refreshMetadata(): Promise<void>;
  findTopicPartitionMetadata(topic: string): { partitionId: number }[];
  fetchTopicsOffset(topics: (TopicPartitions & { fromBeginning: boolean })[]): Promise<TopicCommits[]>;
  findGroupCoordinator(group: { groupId: string }): Promise<{
    offsetFetch(request: { groupId: string; topics: TopicPartitions[] }): Promise<{ responses: TopicCommits[] }>;
  }>;
}

interface KafkaJsAdmin extends Client {
  describeConfigs(request: object): Promise<{ resources: { configEntries: { configValue: string }[] }[] }>;
}

interface KafkaJsConsumer extends Client, KafkaConsumer {
  on(event: 'consumer.crash', listener: (event: { payload: { error: Error } }) => void): () => void;
  subscribe(subscription: { topics: string[]; fromBeginning: boolean }): Promise<void>;
  run(config: { autoCommit: false; eachBatch(payload: KafkaBatchPayload): Promise<void> }): Promise<void>;
}

/** The `Kafka` of `kafkajs`. */
export interface KafkaJs {
  admin(config: ClientConfig): KafkaJsAdmin;
  producer(config: ClientConfig): Client & Producer;
  consumer(config: ClientConfig): KafkaJsConsumer;
}

/** `ConfigResourceTypes.TOPIC` */
const TOPIC_RESOURCE = 2;
const RETRY = { initialRetryTime: 100, maxRetryTime: MAX_BACK_OFF_MS };
/** What no new attempt can mend: a missing codec, data that does not decompress, credentials, or the group's settings. */
const DEATH = /NotImplemented|^Z_|SASL|AUTHORIZATION_FAILED|INCONSISTENT_GROUP|INVALID_(GROUP_ID|SESSION_TIMEOUT)/;

export class KafkaJsDriver implements Driver {
  readonly #kafka: KafkaJs;

  constructor(kafka: KafkaJs) {
    this.#kafka = kafka;
  }

  /**
   * KafkaJS's own admin ends a partition where its oldest open transaction begins, and keeps the list of partitions for
   * five minutes. So offsets are read over the connections of a consumer that reads uncommitted, and never joins a group.
   */
  async connectAdmin(): Promise<Admin> {
    const retry = { ...RETRY, retries: 2 };
    let cluster!: Cluster;
    this.#kafka.consumer({
      groupId: 'never-joined',
      readUncommitted: true,
      allowAutoTopicCreation: false,
      retry,
      partitionAssigners: [(assigner: { cluster: Cluster }) => void (cluster = assigner.cluster)],
    });
    await connected(cluster);
    const admin = this.#kafka.admin({ retry });

    const partitionsOf = (topic: string): TopicPartitions => ({
      topic,
      partitions: cluster.findTopicPartitionMetadata(topic).map(({ partitionId }) => ({ partition: partitionId })),
    });
    const fetchEdge = async (topic: string, fromBeginning: boolean): Promise<TopicCommits['partitions']> =>
      (await cluster.fetchTopicsOffset([{ ...partitionsOf(topic), fromBeginning }]))[0]!.partitions;

    return {
      async fetchTopicOffsets(topic) {
        await cluster.addTargetTopic(topic);
        await cluster.refreshMetadata();
        const ends = await fetchEdge(topic, false);
        const starts = new Map((await fetchEdge(topic, true)).map(({ partition, offset }) => [partition, offset]));
        return ends.map(({ partition, offset }) => ({ partition, low: starts.get(partition)!, high: offset }));
      },
      async fetchOffsets({ groupId, topics }) {
        const coordinator = await cluster.findGroupCoordinator({ groupId });
        return (await coordinator.offsetFetch({ groupId, topics: topics.map(partitionsOf) })).responses;
      },
      async describeTopic(name) {
        await admin.connect();
        const resources = [{ type: TOPIC_RESOURCE, name, configNames: ['max.message.bytes'] }];
        const limit = (await admin.describeConfigs({ resources })).resources[0]?.configEntries[0];
        return limit ? { maxMessageBytes: Number(limit.configValue) } : {};
      },
      disconnect: async () => void (await Promise.all([cluster.disconnect(), admin.disconnect()])),
    };
  }

  connectProducer(_maxMessageBytes: number, config: ClientConfig): Promise<Producer> {
    return connected(this.#kafka.producer({ metadataMaxAge: METADATA_MAX_AGE_MS, retry: RETRY, ...config }));
  }

  async connectConsumer({ groupId, fromBeginning, config, onDeath, onWarning }: ConsumerPlan): Promise<Consumer> {
    const client = this.#kafka.consumer({
      metadataMaxAge: METADATA_MAX_AGE_MS,
      maxWaitTimeInMs: FETCH_WAIT_MS,
      allowAutoTopicCreation: false,
      ...config,
      groupId,
      // KafkaJS's own restart gives up on ordinary events, such as a coordinator that is still starting.
      retry: { ...RETRY, ...(config.retry as object), restartOnFailure: () => Promise.resolve(false) },
    });
    await connected(client);
    const stopping = new AbortController();
    let joining: Promise<void> | undefined;
    /** Set while the consumer runs. */
    let rejoin: (() => void) | undefined;

    async function read(topics: string[], eachBatch: (payload: KafkaBatchPayload) => Promise<void>): Promise<void> {
      const join = async (): Promise<void> => {
        await client.connect();
        await client.subscribe({ topics, fromBeginning });
        await client.run({ autoCommit: false, eachBatch });
      };
      let onCrash: (error: unknown) => void;
      client.on('consumer.crash', ({ payload }) => onCrash(payload.error));
      stopping.signal.addEventListener('abort', () => onCrash(undefined));

      const leave = (): void => {
        rejoin = undefined;
        const rejoinAfter = (error: unknown = new Error('a topic has been deleted')): void => onCrash(error);
        joining = client.disconnect().then(rejoinAfter, rejoinAfter);
      };

      while (!stopping.signal.aborted) {
        const error = await new Promise((resolve) => {
          onCrash = resolve;
          joining = join().then(() => void (rejoin = leave), resolve);
        });
        rejoin = undefined;
        if (stopping.signal.aborted) return;
        if (isDeath(error)) return onDeath(error);
        onWarning(`The Kafka consumer is joining its group again, after this failure: ${messageOf(error)}`);
        await sleep(MAX_BACK_OFF_MS, undefined, { signal: stopping.signal }).catch(() => {});
      }
    }

    async function disconnect(): Promise<void> {
      stopping.abort();
      // A join that is under way would open its connections again.
      await joining;
      await client.disconnect();
    }
    // KafkaJS would go on at its old offsets in a topic that is made again, and so skip the first messages.
    return { client, read, disconnect, forgetPositions: () => rejoin?.() };
  }
}

function isDeath(error: unknown): boolean {
  return causesOf(error).some(({ name, type, code }) => [name, type, code].some((word) => DEATH.test(String(word))));
}
