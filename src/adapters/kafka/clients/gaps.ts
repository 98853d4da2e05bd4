// A transaction's marker and the messages of an aborted transaction have offsets, but neither client shows them to a
// handler. A partition that ends in them would seem to have unread messages for ever.
import type { KafkaConsumer } from '../client.js';
import { partitionName } from '../names.js';

/** Offsets that the consumer has passed, and at which there is no message. */
export interface Gap {
  from: bigint;
  /** Exclusive. */
  to: bigint;
}

interface Position {
  topic: string;
  partition: number;
  offset?: number;
}

/** The librdkafka binding under a consumer of Confluent's. */
interface Binding {
  consume(count: number, callback: (error: unknown, messages?: Required<Position>[]) => void): void;
  position(): Position[];
}

interface ConfluentConsumer {
  _getInternalClient(): Binding | null;
}

interface KafkaJsConsumer {
  on(
    event: 'consumer.end_batch_process' | 'consumer.group_join',
    listener: (event: { payload: { topic: string; partition: number; batchSize: number; lastOffset: string } }) => void,
  ): void;
}

export function isKafkaJsConsumer(consumer: KafkaConsumer): boolean {
  return 'on' in consumer && !('dependentAdmin' in consumer);
}

/** Keeps the latest gap of each partition in the map that it returns. Call it before the consumer runs. */
export function followGaps(consumer: KafkaConsumer): ReadonlyMap<string, Gap> {
  const gaps = new Map<string, Gap>();
  const binding = (consumer as Partial<ConfluentConsumer>)._getInternalClient?.();
  if (binding) followBinding(binding, gaps);
  else if (isKafkaJsConsumer(consumer)) followEvents(consumer as unknown as KafkaJsConsumer, gaps);
  return gaps;
}

function followEvents(consumer: KafkaJsConsumer, gaps: Map<string, Gap>): void {
  consumer.on('consumer.group_join', () => gaps.clear());
  consumer.on('consumer.end_batch_process', ({ payload: { topic, partition, batchSize, lastOffset } }) => {
    const name = partitionName(topic, partition);
    // KafkaJS fetches only what follows the messages that the handler has committed.
    if (batchSize === 0) gaps.set(name, { from: 0n, to: BigInt(lastOffset) + 1n });
    else gaps.delete(name);
  });
}

/**
 * librdkafka's position passes the gaps. It moves on another thread, and agrees with the messages that JavaScript has
 * seen only at the moment when `consume` returns, for which the client has no event.
 */
function followBinding(binding: Binding, gaps: Map<string, Gap>): void {
  const consume = binding.consume.bind(binding);
  const afterLastMessage = new Map<string, number>();

  function note(messages: Required<Position>[]): void {
    messages.forEach(({ topic, partition, offset }, index) => {
      const next = messages[index + 1];
      if (next?.partition === partition && next.topic === topic) return;
      afterLastMessage.set(partitionName(topic, partition), offset + 1);
    });
    gaps.clear();
    for (const { topic, partition, offset = -1 } of binding.position()) {
      const name = partitionName(topic, partition);
      const from = afterLastMessage.get(name) ?? 0;
      if (offset > from) gaps.set(name, { from: BigInt(from), to: BigInt(offset) });
    }
  }

  binding.consume = (count, callback) =>
    consume(count, (error, messages) => {
      try {
        note(messages ?? []);
      } catch {
        // A consumer that is closing has no position.
      }
      callback(error, messages);
    });
}
