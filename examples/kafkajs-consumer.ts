// kafka-consumer.ts with KafkaJS, which reads gzip and no other codec unless you add one.
import { Kafka } from 'kafkajs';
import { SpansBuffer } from 'spans-buffer';
import { startKafkaConsumer } from 'spans-buffer/kafka';

const buffer = new SpansBuffer({ redis: process.env.REDIS_URL ?? 'redis://127.0.0.1:6379' });
const kafka = new Kafka({ brokers: (process.env.KAFKA_BROKERS ?? '127.0.0.1:9092').split(',') });

const consumer = await startKafkaConsumer(buffer, { kafka, groupId: 'spans-buffer', enrich: true });
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => void consumer.stop());

await consumer.stopped.finally(() => buffer.close());
