import type { KafkaAdmin } from './client.js';
import { topicError } from './failures.js';
import type { PartitionState } from './group-time.js';
import { partitionName } from './names.js';
import { readProgress } from './progress.js';

export interface Group {
  groupId: string;
  topics: readonly string[];
  fromBeginning: boolean;
}

export type Standing = PartitionState & { topic: string; partition: number };

/** Reads where a consumer group stands in each partition of its topics. It changes nothing on the broker. */
export class OffsetReader {
  readonly #admin: KafkaAdmin;
  readonly #group: Group;
  /** Where each partition ended when it was first seen. */
  readonly #firstEnds = new Map<string, bigint>();

  constructor(admin: KafkaAdmin, group: Group) {
    this.#admin = admin;
    this.#group = group;
  }

  async read(): Promise<Standing[]> {
    const states = [];
    for (const topic of this.#group.topics) {
      try {
        states.push(...(await this.#readTopic(topic)));
      } catch (error) {
        throw topicError('read offsets of', topic, error);
      }
    }
    return states;
  }

  async #readTopic(topic: string): Promise<Standing[]> {
    const { groupId, fromBeginning } = this.#group;
    // Ends first: a consumer that keeps up has then usually committed them by the second request.
    const ranges = await this.#admin.fetchTopicOffsets(topic);
    const [committed] = await this.#admin.fetchOffsets({ groupId, topics: [topic] });
    const commits = new Map(committed?.partitions.map((commit) => [commit.partition, commit]));

    return ranges.map(({ partition, low, high }) => {
      const name = partitionName(topic, partition);
      const [start, end] = [BigInt(low), BigInt(high)];
      // Confluent's client gives a negative offset for a partition that did not answer, which would pass as read.
      if (end < 0n) throw new Error(`the broker gave no end for ${name}`);
      const firstEnd = this.#firstEnds.get(name) ?? end;
      this.#firstEnds.set(name, firstEnd);

      const commit = commits.get(partition);
      const offset = BigInt(commit?.offset ?? -1);
      const next = offset < 0n && !fromBeginning ? firstEnd : offset;
      // What retention has deleted will never be read.
      return { name, topic, partition, next: next > start ? next : start, end, ...readProgress(commit?.metadata) };
    });
  }
}
