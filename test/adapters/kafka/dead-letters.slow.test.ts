import { describe, expect, it } from 'vitest';
import { createDeadLetterSink, type DeadLetter, type DeadLetterSinkOptions } from '../../../src/kafka.js';
import { useKafka } from '../../support/kafka-fixture.js';

const setUp = await useKafka();

type Sent = Parameters<DeadLetterSinkOptions['producer']['send']>[0];

async function record(message: Partial<DeadLetter['message']>, letter: Partial<DeadLetter> = {}, options = {}) {
  const sent: Sent[] = [];
  const sink = createDeadLetterSink({ producer: { send: async (record) => sent.push(record) }, ...options });
  await sink({
    ...{ topic: 'ingest-spans', partition: 3, reason: 'invalid', problem: 'No span', ...letter },
    message: { key: null, value: null, offset: '17', ...message },
  });
  expect(sent).toHaveLength(1);
  return { topic: sent[0]!.topic, ...sent[0]!.messages[0]! };
}

describe('the dead-letter sink', () => {
  it.each([
    [Buffer.from('key'), Buffer.of(0xff, 0)],
    [null, null],
  ])('writes key %j and value %j unchanged, with their origin', async (key, value) => {
    const headers = { reason: 'invalid', problem: 'No span', topic: 'ingest-spans', partition: '3', offset: '17' };
    expect(await record({ key, value })).toEqual({ topic: 'ingest-spans-dlq', key, value, headers });
  });

  it("keeps the start of a value that is over a topic's default limit", async (context) => {
    const { producer, deadLetterTopic: topic, createTopic } = await setUp(context);
    await createTopic(topic, { maxBytes: 1_000_000 });
    const value = Buffer.alloc(2_000_000, 'abc');
    const letter = await record({ value }, { reason: 'too-large' });
    expect(letter.headers).toMatchObject({ reason: 'too-large', 'cut-from-bytes': '2000000' });
    expect(letter.value!.length).toBeGreaterThan(999_000);
    expect(letter.value!.equals(value.subarray(0, letter.value!.length))).toBe(true);
    await producer.send({ topic, messages: [letter] });
  });

  it.for([0, 100, 5000])(
    'stays within the lowest limit with the longest headers and a key of %i bytes',
    async (size, context) => {
      const { producer, deadLetterTopic: topic, createTopic } = await setUp(context);
      await createTopic(topic, { maxBytes: 1024 });
      const longest = {
        topic: 't'.repeat(249),
        partition: 2 ** 31 - 1,
        problem: '😀'.repeat(500),
        reason: 'too-large' as const,
      };
      for (let length = 1; length < 1200; length += 7) {
        const message = { key: Buffer.alloc(size), value: Buffer.alloc(length), offset: String(2n ** 63n - 1n) };
        const letter = await record(message, longest, { maxMessageBytes: 1024 });
        await producer.send({ topic, messages: [letter] });
        expect(letter.value!.length).toBeGreaterThan(0);
        expect(letter.headers.problem).toBe('😀'.repeat(64));
      }
    },
  );

  it.each([{ producer: {} }, { topic: '' }, { maxMessageBytes: 1023 }])('refuses %j by name', async (options) => {
    await expect(record({}, {}, options)).rejects.toMatchObject({ option: Object.keys(options)[0] });
  });
});
