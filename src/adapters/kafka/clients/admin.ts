import type { KafkaAdmin, KafkaClient } from '../client.js';
import { isMissingTopic } from '../failures.js';
import { driverOf } from './choose.js';
import type { Admin, Driver } from './driver.js';

/** Connects an admin client for `KafkaClock`, which sees open transactions and new partitions, and outlives a restart. */
export function connectKafkaAdmin(kafka: KafkaClient): Promise<KafkaAdmin & { disconnect(): Promise<void> }> {
  return connectRenewingAdmin(driverOf(kafka));
}

/** Replaces its client after a failure, since Confluent's never finds a group's coordinator again once it has restarted. */
export async function connectRenewingAdmin(driver: Driver): Promise<Admin> {
  let admin: Admin | undefined = await driver.connectAdmin();
  let isDisconnected = false;
  let lastCall: Promise<unknown> = Promise.resolve();

  /** One call at a time, so that none is under way on a client that is being closed. */
  function inTurn<T>(call: () => Promise<T>): Promise<T> {
    const result = lastCall.then(call);
    lastCall = result.catch(() => {});
    return result;
  }

  async function discard(): Promise<void> {
    await admin?.disconnect().catch(() => {});
    admin = undefined;
  }

  function ask<T>(question: (admin: Admin) => Promise<T>): Promise<T> {
    return inTurn(async () => {
      if (isDisconnected) throw new Error('The admin client is disconnected.');
      try {
        return await question((admin ??= await driver.connectAdmin()));
      } catch (error) {
        if (!isMissingTopic(error)) await discard();
        throw error;
      }
    });
  }

  return {
    fetchTopicOffsets: (topic) => ask((admin) => admin.fetchTopicOffsets(topic)),
    fetchOffsets: (options) => ask((admin) => admin.fetchOffsets(options)),
    describeTopic: (topic) => ask((admin) => admin.describeTopic(topic)),
    disconnect() {
      isDisconnected = true;
      return inTurn(discard);
    },
  };
}
