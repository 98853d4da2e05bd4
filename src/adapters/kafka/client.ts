// The parts of the KafkaJS API that the adapter calls. The objects of KafkaJS and of Confluent's client, which follows
// that API, fit these types, so neither is ever imported.

/** The `Kafka` of KafkaJS, or the `KafkaJS.Kafka` of Confluent's client. */
export interface KafkaClient {
  admin(config: never): unknown;
  producer(config: never): unknown;
  consumer(config: never): unknown;
}

export interface KafkaMessage {
  key: Buffer | null;
  value: Buffer | null;
  offset: string;
  timestamp?: string | undefined;
  headers?: Record<string, Buffer | string | (Buffer | string)[] | undefined> | undefined;
}

export interface PartitionCommit {
  partition: number;
  offset: string;
  metadata?: string | null;
}

export interface TopicCommits {
  topic: string;
  partitions: PartitionCommit[];
}

/** The argument of `eachBatch`. */
export interface KafkaBatchPayload {
  batch: { topic: string; partition: number; highWatermark: string; messages: KafkaMessage[]; lastOffset(): string };
  resolveOffset(offset: string): void;
  commitOffsetsIfNecessary(offsets: { topics: TopicCommits[] }): Promise<void>;
  heartbeat(): Promise<void>;
  /** Returns the function that resumes the partition. */
  pause(): () => void;
  isRunning(): boolean;
  isStale(): boolean;
}

export interface KafkaConsumer {
  commitOffsets(commits: (PartitionCommit & { topic: string })[]): Promise<void>;
}

export interface KafkaAdmin {
  fetchTopicOffsets(topic: string): Promise<{ partition: number; low: string; high: string }[]>;
  fetchOffsets(options: { groupId: string; topics: string[] }): Promise<TopicCommits[]>;
}

export interface KafkaProducer {
  send(record: {
    topic: string;
    acks?: number;
    compression?: number | undefined;
    messages: { key: string; value: Buffer; headers: Record<string, string> }[];
  }): Promise<unknown>;
}

/** Unlike a segment, a dead letter may lack a key or a value. */
export interface DeadLetterProducer {
  send(record: {
    topic: string;
    messages: { key: Buffer | null; value: Buffer | null; headers: Record<string, string> }[];
  }): Promise<unknown>;
}
