// Reads ingest-spans, and writes each finished segment, enriched, to buffered-segments. Run as many copies as you like.
import confluent from '@confluentinc/kafka-javascript';
import { SpansBuffer } from 'spans-buffer';
import { startKafkaConsumer } from 'spans-buffer/kafka';

const buffer = new SpansBuffer({ redis: process.env.REDIS_URL ?? 'redis://127.0.0.1:6379' });
const brokers = (process.env.KAFKA_BROKERS ?? '127.0.0.1:9092').split(',');
const kafka = new confluent.KafkaJS.Kafka({ kafkaJS: { brokers } });

const consumer = await startKafkaConsumer(buffer, { kafka, groupId: 'spans-buffer', enrich: true });
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => void consumer.stop());

// This throws if the consumer dies, which ends the process with status 1, for a supervisor to restart. Nothing is lost.
await consumer.stopped.finally(() => buffer.close());
