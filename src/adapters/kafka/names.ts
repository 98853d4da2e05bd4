import { checkArray, describe } from '../../buffer/checks.js';
import { InvalidOptionError, quote } from '../../errors.js';

export const INPUT_TOPIC = 'ingest-spans';
export const OUTPUT_TOPIC = 'buffered-segments';
export const DEAD_LETTER_TOPIC = 'ingest-spans-dlq';

/** Checks the name of a topic or a group. Which characters it may hold is for the broker to say. */
export function checkName(option: string, value: unknown): void {
  if (typeof value === 'string' && value !== '') return;
  throw new InvalidOptionError(option, `must be a name, but is ${describe(value)}.`);
}

export function checkTopics(topics: readonly string[]): void {
  checkArray('topics', topics);
  if (topics.length === 0) throw new InvalidOptionError('topics', 'must list a topic.');
  topics.forEach((topic, index) => checkName(`topics[${index}]`, topic));
}

/** Names a partition in messages, and in maps. */
export function partitionName(topic: string, partition: number): string {
  return `partition ${partition} of ${quote(topic)}`;
}
