import { quote } from '../../errors.js';
import type { Admin } from './clients/driver.js';
import { isMissingTopic } from './failures.js';
import type { TopicWriter } from './topic-writer.js';
import type { Warnings } from './warnings.js';

/** Looks at a consumer's topics, and warns of what is wrong with them. */
export class TopicChecks {
  readonly #admin: Admin;
  readonly #warnings: Warnings;

  constructor(admin: Admin, warnings: Warnings) {
    this.#admin = admin;
    this.#warnings = warnings;
  }

  /** Resolves to false if one of them is known to be missing. */
  async checkInputs(topics: readonly string[]): Promise<boolean> {
    const found = [];
    for (const topic of topics) found.push(await this.#describe(topic));
    return !found.includes(undefined);
  }

  /** Also tells each writer its topic's limit. */
  async checkOutputs(writers: ReadonlyMap<string, TopicWriter>): Promise<void> {
    for (const [topic, writer] of writers) {
      const limit = (await this.#describe(topic))?.maxMessageBytes;
      if (limit === undefined) continue;
      writer.setLimit(limit);
      this.#warnings.set(
        `limit of ${topic}`,
        limit < writer.maxMessageBytes &&
          `The topic ${quote(topic)} takes messages of up to ${limit} bytes, which is below maxMessageBytes ` +
            `(${writer.maxMessageBytes}). The topic's limit applies.`,
      );
    }
  }

  /** Undefined for a missing topic. Any other failure, such as a lack of rights, shows when the topic is used. */
  async #describe(topic: string): Promise<{ maxMessageBytes?: number } | undefined> {
    const description = await this.#admin
      .describeTopic(topic)
      .catch((error) => (isMissingTopic(error) ? undefined : {}));
    this.#warnings.set(
      `existence of ${topic}`,
      !description && `The topic ${quote(topic)} does not exist. What needs it waits until it does.`,
    );
    return description;
  }
}
