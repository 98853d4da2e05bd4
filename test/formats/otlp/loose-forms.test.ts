import { describe, expect, it } from 'vitest';
import { readOtlpJson, readOtlpProtobuf, viewSpan } from '../../../src/otlp.js';
import { protobufOf } from '../../../scripts/otlp-types.js';
import { forwarded } from '../forwarded.js';
import { otlpRequest, otlpSpan } from '../samples.js';
import { field, fixedField, varintField } from '../wire.js';

const named = (value: unknown) => [{ key: 'service.name', value }];

describe('an enum in JSON', () => {
  it.each([
    ['server', 'error'],
    ['SERVER', 'ERROR'],
    ['Server', 'Error'],
    ['span_kind_server', 'status_code_error'],
    ['SpanKind.SERVER', 'StatusCode.ERROR'],
  ])('may be written as %s and %s', (kind, code) => {
    const { spans, droppedParts } = readOtlpJson(otlpRequest([otlpSpan({ kind, status: { code } })]));
    expect([spans[0]!.isSegmentSpan, droppedParts]).toEqual([true, undefined]);
    expect(viewSpan(spans[0]!)).toMatchObject({ kind: 'server', status: 'error' });
  });
});

describe("the structs that Go's encoding/json prints", () => {
  const go = (value: object | null) => ({ Value: value });

  it.each(['sentry', 'otlp'] as const)('keep their values in a payload of %s', (payload) => {
    const attributes = Object.entries({
      int: go({ IntValue: 7 }),
      no: go({ BoolValue: false }),
      ratio: go({ DoubleValue: 0.5 }),
      list: go({ ArrayValue: { values: [go({ StringValue: 'a' })] } }),
      map: go({ KvlistValue: { values: [{ key: 'k', value: go({ string_value: 'v' }) }] } }),
      none: go(null),
    }).map(([key, value]) => ({ key, value }));
    const request = otlpRequest([otlpSpan({ attributes })], named(go({ StringValue: 'ci' })));
    const [span] = readOtlpJson(request, { payload }).spans;
    expect(span!.projectId).toBe('ci');
    expect(viewSpan(span!).attributes()).toEqual({
      ...{ int: 7, no: false, ratio: 0.5 },
      ...{ list: ['a'], map: { k: 'v' }, none: null },
    });
  });

  it('are reported, and not taken for null, where a value has no known form', () => {
    const attributes = [{ key: 'a', value: { Type: 'STRING', Value: 'b' } }];
    const { droppedParts } = readOtlpJson(otlpRequest([otlpSpan({ attributes })]));
    expect(droppedParts?.first).toMatch(/such as stringValue, but its keys are "Type", "Value"/);
  });
});

describe('a service.name over 128 bytes', () => {
  const read = (name: string) =>
    readOtlpProtobuf(protobufOf(otlpRequest([otlpSpan()], named({ stringValue: name }))), { payload: 'otlp' }).spans;

  it.each(['s'.repeat(128), 'ż'.repeat(70), `a${'🐢'.repeat(40)}`])('gives a project of its own: %#', (start) => {
    const [first, second] = ['1', '2'].map((end) => String(read(start + end)[0]!.projectId));
    expect(first).not.toBe(second);
    expect(Buffer.byteLength(first!)).toBeLessThanOrEqual(128);
    expect([first!.isWellFormed(), first!.slice(0, 21)]).toEqual([true, start.slice(0, 21)]);
    expect(forwarded(read(`${start}1`))[0]!.service).toBe(`${start}1`);
  });

  it('begins at 129', () => expect(read('s'.repeat(128))[0]!.projectId).toBe('s'.repeat(128)));
});

describe('a request in protobuf', () => {
  const request = (...record: Buffer[]) => field(1, field(2, field(2, ...record)));
  const point = field(1, fixedField(3, 64, 5));

  it.each([
    ['logs', request(fixedField(1, 64, 5), field(5, field(1, 'hello')))],
    ['logs', request(varintField(2, 9), field(9, 't'.repeat(16)))],
    ['metrics', request(field(1, 'sixteen.letters.'), field(5, point))],
    ['metrics', request(field(1, 'orders'), field(9, point))],
  ])('is known for %s, case %#', (otherSignal, bytes) => {
    expect(readOtlpProtobuf(bytes)).toEqual({ spans: [], rejected: [], otherSignal });
  });

  it('has its span rejected when that only lacks its times', () => {
    const bytes = request(field(1, 't'.repeat(16)), field(2, 's'.repeat(8)), field(5, 'name'));
    expect(readOtlpProtobuf(bytes).rejected).toEqual([{ index: 0, message: 'endTimeUnixNano is missing' }]);
  });
});

it('keeps nanoseconds that are written as a number with a point', () => {
  const request = otlpRequest([otlpSpan({ endTimeUnixNano: 0 })]).replace(':0', ':1772352000005000001.0');
  expect(readOtlpJson(request).spans[0]!.payload).toContain('"end_time_unix_nano":"1772352000005000001"');
});

it('refuses a request in YAML by that name', () => {
  expect(() => readOtlpJson('resourceSpans:\n  - scopeSpans: []\n')).toThrow(/is YAML/);
});
