// What the adapter needs of a client library. Everything in which the two libraries differ is behind this.
import type { KafkaAdmin, KafkaBatchPayload, KafkaConsumer } from '../client.js';
import type { AnyProducer } from './senders.js';

/** Settings in the form that the client library takes. */
export type ClientConfig = Record<string, unknown>;

export interface Connected {
  disconnect(): Promise<void>;
}

export interface Admin extends KafkaAdmin, Connected {
  /** Rejects if the topic is missing. Gives its `max.message.bytes`, where the client can read that. */
  describeTopic(topic: string): Promise<{ maxMessageBytes?: number }>;
}

export interface Producer extends AnyProducer, Connected {}

export interface Consumer extends Connected {
  /** The library's own object. */
  client: KafkaConsumer;
  /** Joins the group, and reads until it is disconnected or has died. */
  read(topics: string[], eachBatch: (payload: KafkaBatchPayload) => Promise<void>): Promise<void>;
  /** For a client that does not notice by itself that a topic has been deleted. */
  forgetPositions?: () => void;
}

export interface ConsumerPlan {
  groupId: string;
  fromBeginning: boolean;
  config: ClientConfig;
  /** The consumer can read no further. */
  onDeath: (cause: unknown) => void;
  onWarning: (message: string) => void;
}

export interface Driver {
  connectAdmin(): Promise<Admin>;
  connectProducer(maxMessageBytes: number, config: ClientConfig): Promise<Producer>;
  connectConsumer(plan: ConsumerPlan): Promise<Consumer>;
}

/** A consumer sees new partitions when it next asks for metadata, which both libraries do only every five minutes. */
export const METADATA_MAX_AGE_MS = 5000;
/** A resumed partition joins the next fetch, so it waits this long for one that finds nothing. */
export const FETCH_WAIT_MS = 200;
/** Both libraries would back off for up to 30 s, and so notice a broker's return that much later. */
export const MAX_BACK_OFF_MS = 1000;

/** Connects a client, and leaves no socket open if that fails. */
export async function connected<Client extends Connected & { connect(): Promise<void> }>(
  client: Client,
): Promise<Client> {
  try {
    await client.connect();
    return client;
  } catch (error) {
    await client.disconnect().catch(() => {});
    throw error;
  }
}
