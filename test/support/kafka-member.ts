// One member of a consumer group, to kill.
import { SpansBuffer } from '../../src/index.js';
import { startKafkaConsumer } from '../../src/kafka.js';
import { clientOn } from './kafka-clients.js';

const { client, brokers, redis, options } = JSON.parse(process.argv[2]!);

const buffer = new SpansBuffer({ redis, leaseMs: 10_000 });
const kafka = clientOn(client, brokers, { skip: () => process.exit(1) });
const consumer = await startKafkaConsumer(buffer, { kafka, ...options });
await consumer.stopped;
