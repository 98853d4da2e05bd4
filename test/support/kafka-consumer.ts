// A consumer and flusher to kill. Given a step, it freezes there, part of the way through its work, and says so.
import { writeSync } from 'node:fs';
import { Kafka, logLevel, Partitioners } from 'kafkajs';
import { SpansBuffer } from '../../src/index.js';
import { createBatchHandler, createSegmentSink, KafkaClock } from '../../src/kafka.js';

export type Step = 'half-stored' | 'stored' | 'sent';

const { brokers, redis, topic, output, groupId, timing, freezeAt } = JSON.parse(process.argv[2]!);

function reach(step: Step) {
  if (step !== freezeAt) return;
  writeSync(1, 'frozen\n');
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 60_000);
  process.exit(1);
}

const buffer = new SpansBuffer({ redis, leaseMs: 2000 });
const processSpans = buffer.processSpans.bind(buffer);
let calls = 0;
buffer.processSpans = async (spans, options) => {
  // The first call goes through, so that a part of the batch is committed.
  if (++calls === 1) return processSpans(spans, options);
  if (freezeAt === 'half-stored') await processSpans(spans.slice(0, spans.length / 2), options);
  reach('half-stored');
  const result = await processSpans(spans, options);
  reach('stored');
  return result;
};

const kafka = new Kafka({ brokers, logLevel: logLevel.NOTHING });
const admin = kafka.admin();
const producer = kafka.producer({ createPartitioner: Partitioners.DefaultPartitioner });
const consumer = kafka.consumer({ groupId, ...timing });
await Promise.all([admin.connect(), producer.connect()]);

const clock = await KafkaClock.start(buffer, { admin, groupId, topics: [topic], intervalMs: 50 });
const sink = createSegmentSink({ producer, topic: output, onOversizedSpan: () => process.exit(1) });
buffer.startFlusher((segment) => sink(segment).then(() => reach('sent')), { now: clock.now });

await consumer.subscribe({ topics: [topic], fromBeginning: true });
await consumer.run({ eachBatch: createBatchHandler(buffer, { clock, onDeadLetter: () => process.exit(1) }) });
