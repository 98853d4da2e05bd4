// What back ends, logging exporters and old or faulty SDKs send in place of a clean request.
import { describe, expect, it } from 'vitest';
import { detectRecord, refusalOf } from '../../../src/formats/detect.js';
import { readOtlpJson, readOtlpProtobuf } from '../../../src/otlp.js';
import { protobufOf } from '../../../scripts/otlp-types.js';
import { CALLER, CHILD, otlpRequest, otlpSpan, payloadOf, ROOT, TRACE } from '../samples.js';
import { attributeField, field, fixedField, protobufRequest, takeField, varintField } from '../wire.js';

const service = (name: string) => ({ attributes: [{ key: 'service.name', value: { stringValue: name } }] });
const read = (record: unknown) => readOtlpJson(JSON.stringify(record));
const readSpan = (fields: Record<string, unknown>) => readOtlpJson(otlpRequest([otlpSpan(fields)]));

const resource = service('cart');
const [scope, spans] = [{ name: 'db', version: '2' }, [otlpSpan()]];
const resourceSpans = [{ resource, scopeSpans: [{ scope, spans }] }];
const former = [{ instrumentationLibrary: scope, spans }];
const clean = read({ resourceSpans });
const protobuf = protobufOf(JSON.stringify({ resourceSpans }));

describe('OTLP in a wrapper, or under former names', () => {
  it.each([
    ["Tempo's second API", { trace: { resourceSpans }, metrics: { inspectedBytes: '9' } }],
    ["Tempo's first API", { batches: resourceSpans }],
    ["Jaeger's third API", { result: { resourceSpans } }],
    ["Java's logging exporter", resourceSpans[0]],
    ["Grafana's download", { batches: [{ resource, instrumentationLibrarySpans: former }] }],
    ['former names', { resourceSpans: [{ resource, scopeSpans: [], instrumentationLibrarySpans: former }] }],
    ['both names', { resourceSpans: [{ ...resourceSpans[0], instrumentationLibrarySpans: former }] }],
    [
      'former names in snake case',
      { resource_spans: [{ resource, instrumentation_library_spans: [{ instrumentation_library: scope, spans }] }] },
    ],
  ])('reads %s', (_, record) => {
    expect(detectRecord(record)).toBe('otlp-json');
    expect(read(record)).toEqual(clean);
    expect(payloadOf(clean.spans[0])).toMatchObject({ attributes: { 'instrumentation.name': { value: 'db' } } });
  });

  const { values: scopes, others } = takeField(takeField(protobuf, 1).values[0]!, 2);

  it.each([
    ["Tempo's second API", Buffer.concat([field(1, protobuf), field(2, varintField(1, 9))])],
    ['the former field of scopes', field(1, others, field(1000, scopes[0]!))],
    ['both fields', field(1, others, field(2, scopes[0]!), field(1000, scopes[0]!))],
  ])('reads %s in protobuf', (_, request) => {
    expect(readOtlpProtobuf(request)).toEqual(clean);
  });

  it('reads the former status code as a failure', () => {
    const results = [
      readSpan({ status: { deprecatedCode: 'DEPRECATED_STATUS_CODE_NOT_FOUND' } }),
      readOtlpProtobuf(protobufRequest(field(15, varintField(1, 5)))),
    ];
    expect(results.map(({ spans }) => payloadOf(spans[0]).status)).toEqual(['error', 'error']);
  });
});

describe('input of another shape', () => {
  const zipkin = { traceId: TRACE, id: CHILD, name: 'get', timestamp: 1 };
  const datadog = { trace_id: 1, span_id: 2, resource: 'GET', start: 1, duration: 1 };

  it.each([
    ["Zipkin's JSON", zipkin],
    ["Jaeger's own JSON", { data: [{ traceID: TRACE, spans: [], processes: {} }], total: 0 }],
    ["Jaeger's own JSON", { traceID: TRACE, spans: [] }],
    ["Tempo's search", { traces: [{ traceID: TRACE }] }],
    ["X-Ray's JSON", { trace_id: '1-5-a', id: CHILD, start_time: 1 }],
    ["Datadog's JSON", datadog],
    ['console exporter for Python', { context: { trace_id: '0x1', span_id: '0x2' }, start_time: '2024' }],
    ['stdout exporter for Go', { Name: 'get', SpanContext: { TraceID: TRACE, SpanID: CHILD } }],
    ['OTLP without its resource', { scope, spans }],
  ])('is refused as %s', (name, record) => {
    expect(() => read(record)).toThrow(name);
    expect([detectRecord(record), refusalOf(record)]).toEqual(['foreign', expect.stringContaining(name)]);
  });

  it('is refused by name in a list too', () => {
    expect(() => read([zipkin])).toThrow("Zipkin's JSON");
    expect(() => read([[datadog]])).toThrow("Datadog's JSON");
  });

  it.each([
    [{ hits: [1], took: 3 }, 'its keys are "hits", "took"'],
    [{ ResourceSpans: resourceSpans }, 'its only key is "ResourceSpans"'],
    [{ resourceSpans: [{ resource, librarySpans: former }] }, 'unknown field "librarySpans"'],
    [{ resourceSpans: [{ scopeSpans: [{ span: spans }] }] }, 'unknown field "span"'],
  ])('%j never passes for an empty request', (record, cause) => {
    expect(() => read(record)).toThrow(cause);
  });

  it.each([field(7, 'other'), field(1, field(9, 'other')), varintField(1, 3)])('nor does such protobuf', (request) => {
    expect(() => readOtlpProtobuf(request)).toThrow('has no spans, and is not in the shape of');
  });

  it('is counted when it stands beside spans', () => {
    const { spans, droppedParts } = read({ resourceSpans: [...resourceSpans, { resource, librarySpans: former }] });
    expect([spans.length, droppedParts?.first]).toEqual([1, expect.stringContaining('"librarySpans"')]);
    const beside = readOtlpProtobuf(Buffer.concat([protobuf, field(1, field(9, 'other'))]));
    expect([beside.spans.length, beside.droppedParts?.first]).toEqual([1, expect.stringContaining('unknown field 9')]);
  });

  it('is named when it is another signal', () => {
    expect(read({ resourceLogs: [{}] })).toEqual({ spans: [], rejected: [], otherSignal: 'logs' });
  });
});

describe.each([
  ['JSON', (json: string) => readOtlpJson(json)],
  ['protobuf', (json: string) => readOtlpProtobuf(protobufOf(json), { payload: 'otlp' })],
])('a server or consumer span without flags, in %s', (_, readRequest) => {
  const parent = otlpSpan({ spanId: ROOT, parentSpanId: CALLER });
  const under = (name: string, ...spans: unknown[]) => ({
    resource: service(name),
    scopeSpans: spans.map((span) => ({ spans: [span] })),
  });
  const isRoot = (...resourceSpans: unknown[]) =>
    readRequest(JSON.stringify({ resourceSpans })).spans.find(({ spanId }) => spanId === CHILD)!.isSegmentSpan;

  it.each([2, 5])('joins a parent under the same resource, with kind %i', (kind) => {
    const child = otlpSpan({ kind });
    expect(isRoot(under('cart', child, parent))).toBe(false);
    expect(isRoot(under('cart', parent), under('web'), under('cart', child))).toBe(false);
  });

  it('stays a root under any other parent, or when its flags say so', () => {
    const child = otlpSpan({ kind: 5 });
    expect(isRoot(under('cart', child), under('web', parent))).toBe(true);
    expect(isRoot(under('cart', child, { ...parent, traceId: 'f'.repeat(32) }))).toBe(true);
    expect(isRoot(under('cart', { ...child, flags: 0x300 }, parent))).toBe(true);
  });
});

describe('a fault in an optional part', () => {
  const link = { traceId: TRACE, spanId: CALLER };
  const attribute = { key: 'a', value: { intValue: 1 } };

  it.each([
    [{ links: [{ ...link, traceId: ROOT }, link] }, { links: [link], droppedLinksCount: 1 }, 'One link'],
    [{ links: [7] }, { droppedLinksCount: 1 }, 'One link'],
    [{ events: [{ name: 'a', timeUnixNano: 'noon' }] }, { events: [{ name: 'a' }] }, 'timeUnixNano'],
    [
      { attributes: [{ key: 'b', value: { intValue: 'x' } }, attribute], droppedAttributesCount: 4 },
      { attributes: [attribute], droppedAttributesCount: 5 },
      'One attribute',
    ],
    [{ attributes: {} }, { droppedAttributesCount: 1 }, 'attributes must be an array'],
    [{ status: { code: 'BROKEN', message: 'why' } }, { status: { message: 'why' } }, 'The code of a status'],
    [{ flags: -1 }, {}, 'flags'],
    [{ name: 7 }, { name: '' }, 'name'],
  ])('drops and counts it in %j', (faulty, sound, cause) => {
    const droppedParts = { count: 1, first: expect.stringContaining(cause) };
    expect(readSpan(faulty)).toEqual({ ...readSpan(sound), droppedParts });
    expect(readSpan(faulty).spans).toHaveLength(1);
  });

  it.each([
    ['a short id', field(13, field(1, 'short')), varintField(14, 1)],
    ['an attribute that overruns', field(9, Buffer.of(0x0a, 9)), varintField(10, 1)],
    ['a kind of the wrong wire type', field(6, 'server'), Buffer.alloc(0)],
  ])('drops and counts %s in protobuf', (_, faulty, sound) => {
    const { spans } = readOtlpProtobuf(protobufRequest(sound));
    expect(readOtlpProtobuf(protobufRequest(faulty))).toMatchObject({
      spans,
      rejected: [],
      droppedParts: { count: 1 },
    });
  });

  it('keeps the spans of a resource with a faulty attribute', () => {
    const result = readOtlpJson(otlpRequest(spans, [{ key: 5 }, ...resource.attributes]));
    expect(result).toMatchObject({ spans: [{ projectId: 'cart' }], droppedParts: { count: 1 } });
  });

  it('rejects only the span whose own framing is broken', () => {
    const result = readOtlpProtobuf(Buffer.concat([protobufRequest(Buffer.of(0x2a, 9)), protobuf]));
    expect(result).toEqual({
      ...clean,
      rejected: [{ index: 0, message: expect.stringContaining('not valid protobuf') }],
    });
  });
});

it.each([
  [0, undefined],
  [0x100, undefined],
  [0x300, undefined],
  [0x301, true],
  [0x102, false],
])('says of a link with the flags %i that sampled is %s', (flags, sampled) => {
  const results = [
    readSpan({ links: [{ flags }] }),
    readOtlpProtobuf(protobufRequest(field(13, fixedField(6, 32, flags)))),
  ];
  expect(results.map(({ spans }) => payloadOf(spans[0]).links[0].sampled)).toEqual([sampled, sampled]);
});

it('mends a cut character in a payload that stays OTLP, since back ends refuse it', () => {
  const readText = (text: Uint8Array | string) =>
    readOtlpProtobuf(protobufRequest(attributeField('n', field(1, text))), { payload: 'otlp' });
  expect(readText(Buffer.from('café').subarray(0, -1))).toEqual({ ...readText('caf\ufffd'), hasReplacedText: true });
});
