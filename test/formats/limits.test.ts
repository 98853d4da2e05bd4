import { describe, expect, it } from 'vitest';
import { readEnvelope } from '../../src/formats/sentry/envelope.js';
import { readIngestSpan } from '../../src/formats/sentry/ingest-spans.js';
import {
  MAX_DROPPED_FIELDS,
  MAX_ENVELOPE_ITEMS,
  MAX_NESTING_DEPTH,
  MAX_OBJECTS,
  MAX_REJECTED_SPANS,
} from '../../src/formats/limits.js';
import { readOtlpJson, readOtlpProtobuf } from '../../src/otlp.js';
import { CHILD, classicSpan, envelope, ingestSpan, otlpRequest, otlpSpan, STREAMED } from './samples.js';
import { attributeField, field, protobufRequest } from './wire.js';

const TOO_DEEP = 'is nested more than 100 levels deep';

/** Adds arrays to an object until it is `depth` levels deep. A wide number brings in the code that recurses. */
const deepen = (json: string, depth: number) =>
  json.replace('{', `{"deep":${'['.repeat(depth - 1)}9007199254740993${']'.repeat(depth - 1)},`);

const readers = {
  'an ingest span': (depth: number) => [readIngestSpan(deepen(JSON.stringify(ingestSpan()), depth))],
  'an envelope item': (depth: number) =>
    readEnvelope(envelope({}, { type: 'span' }, deepen(JSON.stringify(classicSpan()), depth))).spans,
  'an envelope header': (depth: number) =>
    readEnvelope(envelope(deepen('{"a":1}', depth), { type: 'span' }, classicSpan())).spans,
  'OTLP JSON': (depth: number) => readOtlpJson(deepen(otlpRequest([otlpSpan()]), depth)).spans,
};

describe('the limit on nesting', () => {
  it.each(Object.entries(readers))('lets %s reach it and go no further', (_, read) => {
    expect(read(MAX_NESTING_DEPTH)).toMatchObject([{ spanId: CHILD }]);
    expect(() => read(MAX_NESTING_DEPTH + 1)).toThrow(TOO_DEEP);
    expect(() => read(1_000_000)).toThrow(TOO_DEEP);
  });

  it('applies before parsing, and so to text that never closes', () => {
    expect(() => readOtlpJson('['.repeat(1_000_000))).toThrow(TOO_DEEP);
  });

  it('does not count brackets in strings or side by side', () => {
    const wide = ingestSpan({ name: `\\"${'['.repeat(500)}\\`, list: Array(500).fill([{}]) });
    expect(readIngestSpan(JSON.stringify(wide)).spanId).toBe(CHILD);
  });

  it('counts the levels that a plain JSON value takes in protobuf', () => {
    const read = (arrays: number) => {
      let value: unknown = { stringValue: JSON.parse(`${'{"a":'.repeat(24)}1${'}'.repeat(24)}`) };
      for (let level = 0; level < arrays; level++) value = { arrayValue: { values: [value] } };
      return readOtlpJson(otlpRequest([otlpSpan({ attributes: [{ key: 'deep', value }] })]), { payload: 'otlp' }).spans;
    };
    expect(read(11)).toHaveLength(1);
    expect(() => read(12)).toThrow(TOO_DEEP);
  });

  it('counts the messages of protobuf', () => {
    // The attribute's value is five messages below the request, and each array around it adds two.
    const read = (arrays: number) => {
      let value = field(1, 'text');
      for (let level = 0; level < arrays; level++) value = field(5, field(1, value));
      return readOtlpProtobuf(protobufRequest(attributeField('deep', value))).spans;
    };
    expect(read(47)).toHaveLength(1);
    expect(() => read(48)).toThrow(TOO_DEEP);
    expect(() => read(5000)).toThrow(TOO_DEEP);
  });
});

describe('the limits on what a small input can grow into', () => {
  it('refuses millions of empty objects', () => {
    const cause = 'holds more than 4000000 objects';
    expect(() => readOtlpJson(`{"resourceSpans":[${'{},'.repeat(MAX_OBJECTS)}{}]}`)).toThrow(cause);
    expect(() => readOtlpProtobuf(protobufRequest(Buffer.alloc(MAX_OBJECTS * 2, field(15))))).toThrow(cause);
  });

  it('refuses 32 MiB of empty protobuf spans without holding them', () => {
    const request = field(1, field(2, Buffer.alloc(32 * 2 ** 20, field(2))));
    const before = process.memoryUsage().heapUsed;
    expect(() => readOtlpProtobuf(request)).toThrow('holds more than 4000000 objects');
    expect(process.memoryUsage().heapUsed - before).toBeLessThan(100e6);
  });

  it('refuses an input with too many faulty parts', () => {
    const links = Buffer.alloc((MAX_DROPPED_FIELDS + 1) * 5, field(13, field(1, 'x')));
    expect(() => readOtlpProtobuf(protobufRequest(links))).toThrow('More than 100000 parts of spans are invalid');
  });

  it('refuses an envelope with too many items', () => {
    const read = (count: number) => readEnvelope(`{}\n${'{"type":"event"}\n{}\n'.repeat(count)}`);
    expect(read(MAX_ENVELOPE_ITEMS).otherItems).toBe(MAX_ENVELOPE_ITEMS);
    expect(() => read(MAX_ENVELOPE_ITEMS + 1)).toThrow('The envelope has more than 100000 items');
  });

  it('refuses an input with too many bad spans', () => {
    const read = (count: number) => readEnvelope(envelope({}, STREAMED, { items: Array(count).fill({}) }));
    expect(read(MAX_REJECTED_SPANS).rejected).toHaveLength(MAX_REJECTED_SPANS);
    expect(() => read(MAX_REJECTED_SPANS + 1)).toThrow(
      'More than 10000 spans are invalid. The first: trace_id is missing',
    );
  });

  it('refuses a large resource that would be copied to many spans', () => {
    const resource = [{ key: 'large', value: { stringValue: 'x'.repeat(2 ** 20) } }];
    expect(() => readOtlpJson(otlpRequest(Array(10_000).fill(otlpSpan()), resource))).toThrow('more than 256 MiB');
  });
});
