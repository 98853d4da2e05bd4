import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { writeBufferedSegment } from '../../../src/formats/sentry/buffered-segments.js';
import { readEnvelope } from '../../../src/formats/sentry/envelope.js';
import { readIngestSpan } from '../../../src/formats/sentry/ingest-spans.js';
import { readOtlpJson, readOtlpProtobuf, UnwritableSegmentError, writeOtlpProtobuf } from '../../../src/otlp.js';
import type { Segment, Span } from '../../../src/types.js';
import { OtlpRequest } from '../../../scripts/otlp-types.js';
import {
  CALLER,
  CHILD,
  envelope,
  ingestSpan,
  otelExport,
  otlpRequest,
  otlpSpan,
  payloadOf,
  ROOT,
  segmentOf,
  segmentOfSpans,
  TRACE,
  transaction,
} from '../samples.js';
import { attributeField, field, protobufRequest, takeField, varintField } from '../wire.js';
import { otlpRequests } from './arbitraries.js';

const keep = (request: Uint8Array) => readOtlpProtobuf(request, { payload: 'otlp' });
const passOn = (spans: Span[]) => writeOtlpProtobuf(spans.map((span) => segmentOfSpans([span])));
const messagesOf = (segment: Segment) => JSON.parse(writeBufferedSegment(segment).toString());
const decode = (request: Buffer) => OtlpRequest.toObject(OtlpRequest.decode(request), { longs: String }).resourceSpans;

function resourcesIn(request: Buffer) {
  return takeField(request, 1).values.map((resourceSpans) => {
    const { values, others } = takeField(resourceSpans, 2);
    const scopes = values.map((scopeSpans) => takeField(scopeSpans, 2));
    return { fields: others, scopes: scopes.map(({ values, others }) => ({ fields: others, spans: values })) };
  });
}

function spansWithOrigins(resources: { fields: Buffer; scopes: { fields: Buffer; spans: Buffer[] }[] }[]) {
  const hex = (...parts: Buffer[]) => parts.map((part) => part.toString('hex')).join(' ');
  return resources
    .flatMap(({ fields, scopes }) =>
      scopes.flatMap((scope) => scope.spans.map((span) => hex(fields, scope.fields, span))),
    )
    .sort();
}

describe('an OTLP payload', () => {
  it('comes out with the bytes of its span, scope and resource unchanged, and each of those once', () => {
    fc.assert(
      fc.property(fc.array(otlpRequests, { minLength: 1, maxLength: 2 }), fc.func(fc.nat()), (requests, rank) => {
        // Each request comes twice, and the spans of all leave in any order.
        const sent = [...requests, ...requests];
        const spans = sent.flatMap(({ bytes }) => keep(bytes).spans);
        const order = spans.map((span, index) => ({ span, place: rank(index) })).sort((a, b) => a.place - b.place);
        const written = resourcesIn(passOn(order.map(({ span }) => span)));

        expect(spansWithOrigins(written)).toEqual(spansWithOrigins(sent.flatMap(({ resources }) => resources)));
        for (const siblings of [written, ...written.map(({ scopes }) => scopes)]) {
          expect(new Set(siblings.map(({ fields }) => fields.toString('hex'))).size).toBe(siblings.length);
        }
      }),
      { seed: 11, numRuns: 100 },
    );
  });

  it('gives the buffer and buffered-segments the same as the default payload', () => {
    fc.assert(
      fc.property(otlpRequests, ({ bytes }) => {
        const [kept, converted] = [keep(bytes), readOtlpProtobuf(bytes)].map(({ spans }) =>
          spans.map((span) => ({ ...span, payload: writeBufferedSegment(segmentOfSpans([span])).toString() })),
        );
        expect(kept).toEqual(converted);
      }),
      { seed: 12, numRuns: 100 },
    );
  });

  it('says the same whether the request came as JSON or as protobuf', () => {
    const { json, protobuf } = otelExport();
    const written = passOn(readOtlpJson(json, { payload: 'otlp' }).spans);
    expect(readOtlpProtobuf(written)).toEqual(readOtlpProtobuf(protobuf));
  });

  it('keeps bytes from JSON as bytes', () => {
    const request = otlpRequest([otlpSpan({ attributes: [{ key: 'n', value: { bytesValue: 'AP8=' } }] })]);
    const written = passOn(readOtlpJson(request, { payload: 'otlp' }).spans);
    expect(written.includes(attributeField('n', field(7, Buffer.of(0, 255))))).toBe(true);
  });

  it('keeps an unknown field of the request itself', () => {
    const request = Buffer.concat([protobufRequest(), field(30, 'later')]);
    expect(passOn(keep(request).spans)).toEqual(request);
  });

  it('does not share memory with the request', () => {
    const request = protobufRequest();
    const { spans } = keep(request);
    request.fill(0);
    expect(passOn(spans)).toEqual(protobufRequest());
  });

  it('cannot spoil a request downstream, however its own was damaged', () => {
    const sample = otelExport().protobuf;
    const edit = fc.tuple(fc.noBias(fc.nat(sample.length - 1)), fc.noBias(fc.nat(255)));
    let mended = 0;
    fc.assert(
      fc.property(fc.array(edit, { minLength: 1, maxLength: 3 }), (edits) => {
        const damaged = Buffer.from(sample);
        for (const [at, byte] of edits) damaged[at] = byte;
        let result;
        try {
          result = keep(damaged);
        } catch (error) {
          return void expect(error).toMatchObject({ code: 'INVALID_INPUT' });
        }
        if (result.droppedParts) mended++;
        const written = passOn(result.spans);
        expect(() => decode(written)).not.toThrow();
        expect(keep(written)).toEqual({ spans: result.spans, rejected: [] });
      }),
      { seed: 13, numRuns: 1000 },
    );
    expect(mended).toBeGreaterThan(100);
  });

  it("adds a dropped part to the span's own count", () => {
    const { spans } = keep(protobufRequest(varintField(14, 2), field(13, field(1, 'short'))));
    expect(messagesOf(segmentOfSpans(spans)).spans[0]).toMatchObject({ dropped_links_count: 3 });
  });

  it('is one of two that can be asked for', () => {
    expect(() => readOtlpJson('{}', { payload: 'json' as never })).toThrow('payload must be "sentry" or "otlp"');
  });
});

describe("one of Sentry's spans, written as OTLP", () => {
  it('is the OTLP that it was made from', () => {
    const converted = readOtlpProtobuf(otelExport().protobuf).spans;
    const again = readOtlpProtobuf(passOn(converted)).spans;
    expect(again.map(payloadOf)).toEqual(converted.map(payloadOf));
  });

  it('has the project as its service, a kind from its op, and its other fields as attributes', () => {
    const { spans } = readEnvelope(envelope({}, { type: 'transaction' }, transaction({ user: { id: 5 } })), {
      projectId: 42,
    });
    const written = passOn(spans);
    const [{ resource, scopeSpans }] = decode(written);
    expect(resource.attributes).toEqual([{ key: 'service.name', value: { stringValue: '42' } }]);
    expect(scopeSpans[0].spans).toMatchObject([
      { name: 'GET /cart', kind: 2, startTimeUnixNano: '5000000000', status: { code: 1 }, flags: 0x300 },
      { parentSpanId: Buffer.from(ROOT, 'hex'), endTimeUnixNano: '20500000000', flags: 0x100 },
    ]);
    expect(payloadOf(readOtlpProtobuf(written).spans[0]).attributes['sentry.user'].value).toEqual({ id: 5 });
  });

  it('is read in the form of May 2025', () => {
    const older = { description: 'SELECT', start_timestamp_ms: 1500, data: { rows: 3 }, sentry_tags: { op: 'db' } };
    const [{ scopeSpans }] = decode(passOn([readIngestSpan(JSON.stringify(ingestSpan(older)))]));
    expect(scopeSpans[0].spans).toMatchObject([{ name: 'SELECT', kind: 3, startTimeUnixNano: '1500000000' }]);
    expect(scopeSpans[0].spans[0].attributes).toContainEqual({ key: 'rows', value: { intValue: '3' } });
  });

  it('keeps its parent when ids are not hex', () => {
    const messages = [
      ingestSpan({ trace_id: 'order-1', span_id: 'parent', parent_span_id: null }),
      ingestSpan({ trace_id: 'order-1', span_id: 'child', parent_span_id: 'parent' }),
    ];
    const [parent, child] = readOtlpProtobuf(passOn(messages.map((one) => readIngestSpan(JSON.stringify(one))))).spans;
    expect(child).toMatchObject({ traceId: parent!.traceId, parentSpanId: parent!.spanId });
    expect(payloadOf(child).attributes).toMatchObject({ 'sentry.span_id': { value: 'child' } });
  });
});

describe('a payload that no reader made', () => {
  const cut = Buffer.from(keep(protobufRequest()).spans[0]!.payload).subarray(0, -1);

  it.each([['secret text'], ['{"secret":1}'], [cut]])('%s names its segment, and not its content', (payload) => {
    const segments = [segmentOf({ [CHILD]: '{"name":"a"}' }), segmentOf({ [CHILD]: payload }, { deliveryId: 'bad' })];
    const write = () => writeOtlpProtobuf(segments);
    expect(write).toThrow(UnwritableSegmentError);
    expect(write).toThrow(
      expect.objectContaining({ index: 1, segment: expect.objectContaining({ deliveryId: 'bad' }) }),
    );
    expect(write).not.toThrow('secret');
  });

  it('is carried in Base64 by buffered-segments', () => {
    expect(messagesOf(segmentOf({ [CHILD]: cut })).spans[0].payload_base64).toBe(cut.toString('base64'));
  });
});

describe.each(['sentry', 'otlp'] as const)('a whole trace with %s payloads', (payload) => {
  const read = (service: string, ...spans: unknown[]) =>
    readOtlpJson(otlpRequest(spans, [{ key: 'service.name', value: { stringValue: service } }]), { payload }).spans;
  const spans = [
    ...read('cart', otlpSpan(), otlpSpan({ spanId: ROOT, parentSpanId: CALLER, kind: 2 })),
    ...read('web', otlpSpan({ spanId: CALLER, parentSpanId: '' })),
  ];
  const trace = segmentOfSpans(spans, { projectId: '', segmentId: TRACE });

  it("keeps each span's own project and segment in buffered-segments", () => {
    const inSegment = (value: string) => ({ 'sentry.segment.id': { value } });
    expect(messagesOf(trace)).toMatchObject({
      project_id: 'web',
      segment_id: TRACE,
      spans: [
        { project_id: 'cart', is_segment: false, attributes: inSegment(ROOT) },
        { project_id: 'cart', is_segment: true, attributes: inSegment(ROOT) },
        { project_id: 'web', is_segment: true, attributes: inSegment(CALLER) },
      ],
    });
  });

  it('is written as OTLP with a resource for each service', () => {
    const written = writeOtlpProtobuf([trace]);
    expect(decode(written)).toHaveLength(2);
    expect(readOtlpProtobuf(written).spans.map(({ projectId }) => projectId)).toEqual(['cart', 'cart', 'web']);
  });
});
