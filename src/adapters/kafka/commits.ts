import type { KafkaBatchPayload, KafkaConsumer } from './client.js';
import { followGaps, isKafkaJsConsumer } from './clients/gaps.js';
import type { KafkaClock } from './clock.js';
import { type Progress, writeProgress } from './progress.js';

/** Commits what a handler has stored, and the offsets without a message that its consumer has passed. */
export class Commits {
  /** Absent for KafkaJS's, which would retry a commit that a rebalance has made void. */
  readonly #consumer: KafkaConsumer | undefined;
  /** A commit of stored messages must not overtake that of an earlier gap. */
  #gapCommit: Promise<void> | undefined;

  constructor(clock: KafkaClock, consumer: KafkaConsumer | undefined) {
    if (!consumer) return;
    this.#consumer = isKafkaJsConsumer(consumer) ? undefined : consumer;
    const gaps = followGaps(consumer);

    clock.onReading((standings) => {
      const commits = standings.flatMap(({ name, topic, partition, next, end, ...progress }) => {
        const gap = gaps.get(name);
        const isInGap = gap && next < end && gap.from <= next && next < gap.to;
        return isInGap ? [{ topic, partition, offset: String(gap.to), metadata: writeProgress(progress) }] : [];
      });
      if (commits.length === 0 || this.#gapCommit) return;
      // After a failure, the next reading finds the gap again.
      const done = (): void => (this.#gapCommit = undefined);
      this.#gapCommit = consumer.commitOffsets(commits).then(done, done);
    });
  }

  async commit(payload: KafkaBatchPayload, nextOffset: bigint, progress: Progress): Promise<void> {
    const { topic, partition } = payload.batch;
    const position = { partition, offset: String(nextOffset), metadata: writeProgress(progress) };
    await this.#gapCommit;
    if (this.#consumer) await this.#consumer.commitOffsets([{ topic, ...position }]);
    else await payload.commitOffsetsIfNecessary({ topics: [{ topic, partitions: [position] }] });
  }
}
