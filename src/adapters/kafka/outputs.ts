import { quote } from '../../errors.js';
import { enrichSegment } from '../../formats/enrich/enrich.js';
import type { SegmentCallback } from '../../types.js';
import type { BatchHandlerOptions } from './batch-handler.js';
import type { Producer } from './clients/driver.js';
import type { ConsumerSettings } from './consumer-options.js';
import { deadLetterSinkOn, writeDeadLetter } from './dead-letters.js';
import { segmentSinkOn, type SegmentSinkOptions } from './sink.js';
import { TopicWriter } from './topic-writer.js';

/** Where a consumer's segments and dead letters go: to the application's callbacks, or else to topics. */
export interface Outputs {
  onSegment: SegmentCallback;
  onDeadLetter: BatchHandlerOptions['onDeadLetter'];
  /** By the name of their topic. */
  writers: ReadonlyMap<string, TopicWriter>;
}

export async function openOutputs(settings: ConsumerSettings, connect: () => Promise<Producer>): Promise<Outputs> {
  const { outputTopic, deadLetterTopic, maxMessageBytes, compression } = settings;
  const writers = new Map<string, TopicWriter>();

  /** Each has a producer of its own, since one missing topic makes KafkaJS's fail on all. */
  async function writerOf(topic: string): Promise<TopicWriter> {
    const writer =
      writers.get(topic) ?? new TopicWriter({ producer: await connect(), topic, maxMessageBytes, compression });
    writers.set(topic, writer);
    return writer;
  }

  async function deadLetterOversizedSpans(): Promise<SegmentSinkOptions['onOversizedSpan']> {
    const writer = await writerOf(deadLetterTopic);
    const headers = { reason: 'too-large', problem: `The span fits in no message of ${quote(outputTopic)}` };
    return ({ payload }, { traceId }) =>
      writeDeadLetter(writer, { key: Buffer.from(traceId), value: payload, headers });
  }

  const deliver =
    settings.onSegment ??
    segmentSinkOn(await writerOf(outputTopic), settings.onOversizedSpan ?? (await deadLetterOversizedSpans()));
  return {
    onSegment: settings.enrich ? (segment, context) => deliver(enrichSegment(segment), context) : deliver,
    onDeadLetter: settings.onDeadLetter ?? deadLetterSinkOn(await writerOf(deadLetterTopic)),
    writers,
  };
}
