import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { JsonTraceSerializer, ProtobufTraceSerializer } from '@opentelemetry/otlp-transformer';
import { build } from 'esbuild';
import { describe, expect, it, onTestFinished } from 'vitest';
import { readIngestSpan } from '../../../src/formats/sentry/ingest-spans.js';
import { readOtlpJson, readOtlpProtobuf, writeOtlpResponse, writeOtlpStatus } from '../../../src/otlp.js';
import { CALLER, CHILD, otelExport, otlpRequest, otlpSpan, payloadOf, ROOT, TRACE } from '../samples.js';
import { attributeField, field, protobufRequest } from '../wire.js';

const text = (value: string) => ({ type: 'string', value });
const readSpan = (fields = {}) => readOtlpJson(otlpRequest([otlpSpan(fields)])).spans[0]!;

describe("a request from OpenTelemetry's SDK", () => {
  const { json, protobuf } = otelExport();

  it('gives the same spans in JSON and in protobuf, which read again as ingest-spans', () => {
    const { spans, rejected } = readOtlpProtobuf(protobuf);
    expect(readOtlpJson(json)).toEqual({ spans, rejected });
    expect(spans.map((span) => readIngestSpan(span.payload))).toEqual(spans);
    expect(spans).toMatchObject([
      { projectId: 'cart', traceId: TRACE, spanId: CHILD, parentSpanId: ROOT, isSegmentSpan: false },
      { spanId: ROOT, parentSpanId: CALLER, isSegmentSpan: true, endTimestampPrecise: 1_700_000_003.5 },
    ]);
  });

  it('keeps attributes, events, links, status, resource, scope and nanoseconds', () => {
    expect(payloadOf(readOtlpProtobuf(protobuf).spans[0])).toMatchObject({
      name: 'query',
      status: 'error',
      start_timestamp: 1700000000.1234567,
      start_time_unix_nano: '1700000000123456789',
      end_time_unix_nano: '1700000002000000001',
      events: [{ name: 'slow', time_unix_nano: '1700000001000000005', attributes: { rows: { value: 3 } } }],
      links: [{ trace_id: TRACE, span_id: CALLER, sampled: true, attributes: { why: text('retry') } }],
      attributes: {
        text: text('żółw 🐢'),
        empty: text(''),
        zero: { type: 'integer', value: 0 },
        no: { type: 'boolean', value: false },
        below: { type: 'integer', value: -5 },
        ratio: { type: 'double', value: 0.25 },
        list: { type: 'array', value: ['a', 'b'] },
        'sentry.kind': text('consumer'),
        'sentry.status.message': text('timed out'),
        'resource.host.cores': { type: 'integer', value: 8 },
        'instrumentation.name': text('cart-db'),
        'instrumentation.version': text('2.1.0'),
      },
    });
  });

  it('goes to the project that the caller maps, or else to service.name', () => {
    const seen: unknown[] = [];
    const [span] = readOtlpProtobuf(protobuf, { projectOf: (resource) => seen.push(resource) + 41 }).spans;
    expect(seen).toEqual([{ 'service.name': 'cart', 'host.cores': 8 }]);
    expect([span!.projectId, payloadOf(span).project_id]).toEqual([42, 42]);
    expect(readOtlpJson(json, { projectOf: () => undefined }).spans[0]!.projectId).toBe('cart');
    expect(readSpan().projectId).toBe('unknown_service');
    expect(() => readOtlpJson(json, { projectOf: () => '' })).toThrow('projectOf must return');
  });
});

describe('readOtlpJson', () => {
  it.each([
    [{ parentSpanId: undefined }, true],
    [{ parentSpanId: '', flags: 0x100 }, true],
    [{ parentSpanId: '0000000000000000' }, true],
    [{ kind: 1, flags: 0x301 }, true],
    [{ kind: 2, flags: 0x101 }, false],
    [{ kind: 1, flags: 0x200 }, false],
    [{ kind: 2, flags: 1 }, true],
    [{ kind: 5 }, true],
    [{ kind: 'SPAN_KIND_SERVER' }, true],
    [{ kind: '2' }, true],
    [{ kind: 'SPAN_KIND_UNSPECIFIED' }, false],
    [{ kind: 3 }, false],
    [{ kind: 99 }, false],
  ])('decides for %o that root is %s', (fields, isRoot) => {
    expect(readSpan(fields).isSegmentSpan).toBe(isRoot);
  });

  it.each([2, '2', 'STATUS_CODE_ERROR'])('reads the status code %j as an error', (code) => {
    expect(readSpan({ status: { code } }).payload).toContain('"status":"error"');
  });

  it('drops a kind that it would have to guess, and keeps the span', () => {
    expect(readOtlpJson(otlpRequest([otlpSpan({ kind: 'entry' })]))).toEqual({
      spans: [readSpan({ kind: 0 })],
      rejected: [],
      droppedParts: { count: 1, first: expect.stringContaining('SPAN_KIND_') },
    });
  });

  it.each([
    ['{"intValue":"9223372036854775807"}', '{"type":"integer","value":9223372036854775807}'],
    ['{"intValue":-9007199254740993}', '{"type":"integer","value":-9007199254740993}'],
    ['{"intValue":"009007199254740993"}', '{"type":"integer","value":9007199254740993}'],
    ['{"doubleValue":"NaN"}', '{"type":"double","value":"NaN"}'],
    ['{"doubleValue":"1.5"}', '{"type":"double","value":1.5}'],
    ['{"bytesValue":"AP8="}', '{"type":"string","value":"AP8="}'],
    [
      '{"arrayValue":{"values":[{},{"intValue":"9007199254740993"}]}}',
      '{"type":"array","value":[null,9007199254740993]}',
    ],
    [
      '{"kvlistValue":{"values":[{"key":"__proto__","value":{"boolValue":false}}]}}',
      '{"type":"object","value":{"__proto__":false}}',
    ],
    ['{"laterValue":1}', 'null'],
  ])('keeps the value %s, even under the key __proto__', (value, attribute) => {
    const request = otlpRequest([otlpSpan({ attributes: [{ key: '__proto__', value: 'VALUE' }] })]);
    expect(readOtlpJson(request.replace('"VALUE"', value)).spans[0]!.payload).toContain(
      `"attributes":{"__proto__":${attribute}}`,
    );
  });

  it('keeps nanoseconds that are written as a number', () => {
    const request = otlpRequest([otlpSpan()]).replace('"20500000000"', '1700000002000000001');
    expect(payloadOf(readOtlpJson(request).spans[0]).end_time_unix_nano).toBe('1700000002000000001');
  });

  it("reads what protobuf's own printers write: base64 ids, enum names and the schema's field names", () => {
    const base64 = (hex: string) => Buffer.from(hex, 'hex').toString('base64');
    const printed = otlpSpan({ traceId: base64(TRACE), spanId: base64(CHILD), status: { code: 'STATUS_CODE_ERROR' } });
    const request = otlpRequest([printed]).replace(/"\w+":/g, (key) =>
      key.replace(/[A-Z]/g, (c) => `_${c.toLowerCase()}`),
    );
    expect(readOtlpJson(request).spans).toEqual([readSpan({ status: { code: 2 } })]);
  });

  it('rejects bad spans by their place, and keeps the others', () => {
    const bad = [{ traceId: 'abc' }, { spanId: '0'.repeat(16) }, { endTimeUnixNano: undefined }, { parentSpanId: 7 }];
    const { spans, rejected } = readOtlpJson(otlpRequest([{}, ...bad, {}].map(otlpSpan)));
    expect(spans).toHaveLength(2);
    expect(rejected).toEqual([
      { index: 1, message: 'traceId must be 16 bytes (32 hex digits), but is "abc"' },
      { index: 2, message: 'spanId must not be all zeros' },
      { index: 3, message: 'endTimeUnixNano is missing' },
      { index: 4, message: 'parentSpanId must be 8 bytes (16 hex digits), but is 7' },
    ]);
  });

  it.each(['{}', '{"resourceSpans":[{"scopeSpans":[{}]}],"later":1}', '{"resourceLogs":[]}'])(
    'finds no spans in %s',
    (request) => {
      expect(readOtlpJson(request)).toEqual({ spans: [], rejected: [] });
    },
  );

  it.each([
    ['{"span_id":"a"}', 'The OTLP request has no resourceSpans'],
    ['{"resourceSpans":{}}', 'resourceSpans must be an array'],
    ['{"resourceSpans":[', 'The OTLP request is not valid JSON'],
  ])('refuses %s', (request, cause) => {
    expect(() => readOtlpJson(request)).toThrow(cause);
  });
});

describe('readOtlpProtobuf', () => {
  const largestInteger = Buffer.from('18ffffffffffffffff7f', 'hex');

  it.each([
    ['the largest integer', largestInteger, '{"type":"integer","value":9223372036854775807}'],
    ['the smallest', Buffer.from('1880808080808080808001', 'hex'), '{"type":"integer","value":-9223372036854775808}'],
    ['infinity', Buffer.from('21000000000000f07f', 'hex'), '{"type":"double","value":"Infinity"}'],
    ['bytes', field(7, Buffer.from([0, 255])), '{"type":"string","value":"AP8="}'],
    ['text that is cut inside a character', field(1, Buffer.from([0x61, 0xc3])), '{"type":"string","value":"a\ufffd"}'],
  ])('keeps %s', (_, value, attribute) => {
    expect(readOtlpProtobuf(protobufRequest(attributeField('n', value))).spans[0]!.payload).toContain(
      `"n":${attribute}`,
    );
  });

  it('skips unknown fields, and takes no bytes as an empty request', () => {
    expect(readOtlpProtobuf(protobufRequest(field(99, 'later'))).spans).toMatchObject([{ spanId: CHILD }]);
    expect(readOtlpProtobuf(new Uint8Array())).toEqual({ spans: [], rejected: [] });
  });

  it('refuses a request that is cut short', () => {
    expect(() => readOtlpProtobuf(protobufRequest().subarray(0, -1))).toThrow('The OTLP request is not valid protobuf');
  });

  it.each(['esm', 'cjs'] as const)('works from a bundle in %s, away from node_modules', async (format) => {
    const directory = mkdtempSync(join(tmpdir(), 'otlp-bundle-'));
    onTestFinished(() => rmSync(directory, { recursive: true }));
    const outfile = join(directory, format === 'esm' ? 'bundle.mjs' : 'bundle.cjs');
    const contents = `import { readOtlpProtobuf } from '../../../src/otlp.ts';
      console.log(readOtlpProtobuf(Buffer.from(process.argv[2], 'hex')).spans[0].payload);`;
    const stdin = { contents, resolveDir: fileURLToPath(new URL('.', import.meta.url)) };
    await build({ stdin, outfile, format, bundle: true, minify: true, platform: 'node' });

    const request = protobufRequest(attributeField('n', largestInteger)).toString('hex');
    expect(execFileSync(process.execPath, [outfile, request], { encoding: 'utf8' })).toContain('9223372036854775807');
  });
});

describe('OTLP responses', () => {
  it('says nothing on full success', () => {
    expect([writeOtlpResponse('json').toString(), writeOtlpResponse('protobuf').length]).toEqual(['{}', 0]);
  });

  it("reports a partial success that OpenTelemetry's SDK reads", () => {
    const partial = { rejectedSpans: 3, errorMessage: 'spanId is missing' };
    expect(ProtobufTraceSerializer.deserializeResponse(writeOtlpResponse('protobuf', partial))).toEqual({
      partialSuccess: partial,
    });
    expect(JsonTraceSerializer.deserializeResponse(writeOtlpResponse('json', partial))).toEqual({
      partialSuccess: { ...partial, rejectedSpans: '3' },
    });
  });

  it('writes a google.rpc.Status', () => {
    const status = { code: 3, message: 'bad' };
    expect(writeOtlpStatus('json', status).toString()).toBe('{"code":3,"message":"bad"}');
    expect(writeOtlpStatus('protobuf', status)).toEqual(Buffer.concat([Buffer.from([0x08, 3]), field(2, 'bad')]));
  });
});
