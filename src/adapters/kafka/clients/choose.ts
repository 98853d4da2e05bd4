import { InvalidOptionError } from '../../../errors.js';
import type { KafkaClient } from '../client.js';
import { type Confluent, ConfluentDriver } from './confluent.js';
import type { Driver } from './driver.js';
import { type KafkaJs, KafkaJsDriver } from './kafkajs.js';

export function driverOf(kafka: KafkaClient): Driver {
  if (typeof kafka?.consumer !== 'function' || typeof kafka.admin !== 'function') {
    throw new InvalidOptionError('kafka', "must be a Kafka object of KafkaJS or of Confluent's client.");
  }
  // Only KafkaJS's has a logger.
  return 'logger' in kafka
    ? new KafkaJsDriver(kafka as KafkaClient as KafkaJs)
    : new ConfluentDriver(kafka as Confluent);
}
