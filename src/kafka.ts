export { createBatchHandler, type BatchHandlerOptions, type DeadLetter } from './adapters/kafka/batch-handler.js';
export type {
  KafkaAdmin,
  KafkaBatchPayload,
  KafkaClient,
  KafkaConsumer,
  KafkaMessage,
  KafkaProducer,
} from './adapters/kafka/client.js';
export { connectKafkaAdmin } from './adapters/kafka/clients/admin.js';
export { KafkaClock, type KafkaClockOptions } from './adapters/kafka/clock.js';
export type { KafkaConsumerOptions } from './adapters/kafka/consumer-options.js';
export { startKafkaConsumer, type RunningKafkaConsumer } from './adapters/kafka/consumer.js';
export { createDeadLetterSink, type DeadLetterSinkOptions } from './adapters/kafka/dead-letters.js';
export { createSegmentSink, type SegmentSinkOptions } from './adapters/kafka/sink.js';
