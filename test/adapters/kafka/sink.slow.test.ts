import { CompressionTypes, type KafkaMessage } from 'kafkajs';
import { describe, expect, it } from 'vitest';
import { readIngestSpan } from '../../../src/formats/sentry/ingest-spans.js';
import { createSegmentSink, type KafkaProducer, type SegmentSinkOptions } from '../../../src/kafka.js';
import { CLIENTS, confluentOn, connected } from '../../support/kafka-clients.js';
import { parseOutput, range, spanId, spanMessage, traceId, useKafka } from '../../support/kafka-fixture.js';
import { until } from '../../support/redis-admin.js';

const setUp = await useKafka();

/** One segment of spans whose names have these lengths. The first is the root. */
const spansOf = (...lengths: number[]) =>
  lengths.map((length, index) => readIngestSpan(spanMessage(1, index + 1, { name: 'é'.repeat(length / 2) })));
const parse = ({ value }: Pick<KafkaMessage, 'value'>) => JSON.parse(String(value));
const spanIdsIn = (messages: Pick<KafkaMessage, 'value'>[]) =>
  messages.flatMap((message) => parse(message).spans.map((span: { span_id: string }) => span.span_id));
const sinkOf = (options: Partial<SegmentSinkOptions> & Pick<SegmentSinkOptions, 'producer'>) =>
  createSegmentSink({ onOversizedSpan: () => expect.unreachable(), ...options });

/** Passes records on to `producer`, and notes them. */
function watch(producer: KafkaProducer) {
  const records: Parameters<KafkaProducer['send']>[0][] = [];
  const send: KafkaProducer['send'] = (record) => (records.push(record), producer.send(record));
  return { records, send, messages: () => records.flatMap(({ messages }) => messages) };
}

describe.concurrent('the segment sink', () => {
  it('writes a segment under its trace id, with its delivery id', async (context) => {
    const { buffer, producer, topic, read } = await setUp(context);
    await buffer.processSpans(spansOf(10, 10));
    const [segment] = await buffer.claimSegments({ force: true });
    await sinkOf({ producer, topic, compression: CompressionTypes.GZIP })(segment!);

    const message = (await read(topic))[0]!;
    expect(String(message.key)).toBe(traceId(1));
    expect(String(message.headers!['delivery-id'])).toBe(segment!.deliveryId);
    expect(parse(message)).toMatchObject({
      segment_id: spanId(1),
      has_root_span: true,
      spans: [{ is_segment: true }, { is_segment: false }],
    });
  });

  it('has a segment acknowledged only once the broker has it', async (context) => {
    const { buffer, admin, producer, topic } = await setUp(context);
    const watched = watch(producer);
    const sink = sinkOf({ producer: watched, topic });
    await buffer.processSpans(spansOf(10, 10));

    await producer.disconnect();
    const failedPass = await buffer.flushSegments(sink, { force: true, retryDelayMs: 1, onError() {} });
    expect(failedPass).toEqual({ delivered: 0, failed: 1 });
    expect((await buffer.stats()).spans).toMatchObject({ buffered: 2, delivered: 0 });

    await producer.connect();
    await until('it is retried', async () => (await buffer.flushSegments(sink)).delivered === 1);
    expect((await admin.fetchTopicOffsets(topic)).map(({ high }) => high).sort()).toEqual(['0', '0', '0', '1']);
    expect(watched.records[1]).toEqual(watched.records[0]);
  });

  it('splits a segment so that no request to the broker is over the limit', async (context) => {
    const { buffer, producer, outputTopic: topic, createTopic, read } = await setUp(context);
    await createTopic(topic, { maxBytes: 4000 });
    const spans = spansOf(...Array.from({ length: 40 }, (_, index) => 100 + 26 * index));
    await buffer.processSpans(spans);
    const watched = watch(producer);
    await buffer.flushSegments(sinkOf({ producer: watched, topic, maxMessageBytes: 4000 }), { force: true });

    const messages = await read(topic);
    expect(messages).toHaveLength(watched.records.length);
    expect(messages.length).toBeGreaterThan(5);
    expect(spanIdsIn(messages)).toEqual(spans.map((span) => span.spanId));
    expect(messages.map(parse)).toMatchObject(
      messages.map((_, index) => ({ part: index + 1, parts: messages.length })),
    );
  });

  it.for(CLIENTS)("finds out a topic's lower limit, and sends each span once, with %s", async (client, context) => {
    const fixture = await setUp(context);
    const { buffer, brokers, outputTopic: topic } = fixture;
    await fixture.createTopic(topic, { maxBytes: 30_000 });
    const producer =
      client === 'KafkaJS' ? fixture.producer : await connected(confluentOn(brokers, context).producer(), context);
    const name = 'x'.repeat(1500);
    const spansPerTrace = (trace: number) => (trace % 10 === 0 ? 100 : 3);
    const ids = range(200).flatMap((trace) => range(spansPerTrace(trace)).map((span) => [trace, span] as const));
    await buffer.processSpans(ids.map(([trace, span]) => readIngestSpan(spanMessage(trace, span, { name }))));

    const result = await buffer.flushSegments(sinkOf({ producer, topic }), { force: true, concurrency: 200 });
    expect(result).toEqual({ delivered: 200, failed: 0 });
    const outputs = (await fixture.read(topic)).map(parseOutput);
    expect(outputs.flatMap(({ trace_id, spans }) => spans.map(({ span_id }) => trace_id + span_id)).sort()).toEqual(
      ids.map(([trace, span]) => traceId(trace) + spanId(span)),
    );
  });

  it.for([
    [
      'spans',
      [6000, 6000, 4000],
      [
        [1, 2, 1],
        [2, 4, 1],
        [3, 4, 1],
        [4, 4, 1],
      ],
      0,
    ],
    [
      'a span that is too large',
      [17_000],
      [
        [1, 2, 1],
        [2, 2, 0],
      ],
      1,
    ],
  ] as const)(
    'numbers on from the parts that it has sent when the topic refuses %s',
    async ([, lengths, parts, dropped], context) => {
      const { buffer, producer, outputTopic: topic, createTopic, read } = await setUp(context);
      await createTopic(topic, { maxBytes: 16_000 });
      await buffer.processSpans(spansOf(14_000, ...lengths));
      const sink = sinkOf({ producer, topic, maxMessageBytes: 20_000, onOversizedSpan() {} });
      await buffer.flushSegments(sink, { force: true });

      const outputs = (await read(topic)).map(parseOutput);
      expect(outputs.map(({ part, parts, spans }) => [part, parts, spans.length])).toEqual(parts);
      expect(outputs.map(({ has_root_span }) => has_root_span)).toEqual(parts.map(([part]) => part === 1));
      expect(outputs.at(-1)!.dropped_spans).toBe(dropped);
    },
  );

  it('enriches a segment as a whole, before it splits it', async (context) => {
    const { buffer, producer, topic, read } = await setUp(context);
    const child = { start_timestamp: 1_700_000_000.25, end_timestamp: 1_700_000_000.5 };
    const name = 'x'.repeat(2000);
    await buffer.processSpans([spanMessage(1, 1, { name }), spanMessage(1, 2, { ...child, name })].map(readIngestSpan));
    await buffer.flushSegments(sinkOf({ producer, topic, enrich: true, maxMessageBytes: 5000 }), { force: true });

    const timed = (value: number) => ({ spans: [{ attributes: { 'sentry.exclusive_time_ms': { value } } }] });
    expect((await read(topic)).map(parse)).toMatchObject([timed(250), timed(750)]);
  });

  it('hands a span that fits no message to the hook, and sends the rest with it counted as dropped', async (context) => {
    const { buffer, producer, topic } = await setUp(context);
    await buffer.processSpans(spansOf(5000, 2000, 5000, 2000));
    const watched = watch(producer);
    const oversized: string[] = [];
    const onOversizedSpan = (span: { spanId: string }) => oversized.push(span.spanId);
    const sink = sinkOf({ producer: watched, topic, maxMessageBytes: 4000, onOversizedSpan });

    expect(await buffer.flushSegments(sink, { force: true })).toEqual({ delivered: 1, failed: 0 });
    expect(oversized).toEqual([spanId(1), spanId(3)]);
    expect(spanIdsIn(watched.messages())).toEqual([spanId(2), spanId(4)]);
    expect(watched.messages().map(parse)).toMatchObject([
      { part: 1, parts: 2, dropped_spans: 2, has_root_span: false },
      { part: 2, parts: 2, dropped_spans: 0, has_root_span: false },
    ]);
  });

  it('sends nothing when the hook fails, when no span fits, or after an abort', async (context) => {
    const { buffer, producer, topic } = await setUp(context);
    await buffer.processSpans(spansOf(5000, 2000));
    const segment = (await buffer.claimSegments({ force: true }))[0]!;
    const watched = watch(producer);
    const options = { producer: watched, topic };

    const failing = sinkOf({
      ...options,
      maxMessageBytes: 4000,
      onOversizedSpan: () => Promise.reject(new Error('No')),
    });
    await expect(failing(segment)).rejects.toThrow('No');
    await expect(sinkOf(options)(segment, { signal: AbortSignal.abort(new Error('Lost')) })).rejects.toThrow('Lost');
    const oversized: unknown[] = [];
    await sinkOf({ ...options, maxMessageBytes: 1024, onOversizedSpan: (span) => oversized.push(span) })(segment);

    expect(oversized).toEqual(segment.spans);
    expect(watched.records).toEqual([]);
  });

  it.for([
    ['producer', undefined],
    ['topic', ''],
    ['maxMessageBytes', 100],
    ['compression', 'gzip'],
    ['enrich', 'false'],
    ['onOversizedSpan', undefined],
  ] as const)('refuses an unusable %s by name', ([option, value]) => {
    const producer = { send: async () => {} };
    expect(() => sinkOf({ producer, [option]: value })).toThrow(new RegExp(`^${option} must`));
  });
});
