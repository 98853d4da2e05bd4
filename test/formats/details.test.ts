import { describe, expect, it } from 'vitest';
import { DetailsReader } from '../../src/formats/details-reader.js';
import { readOtlpJson, readOtlpProtobuf, viewSpan } from '../../src/otlp.js';
import { CALLER, CHILD, ingestSpan, otelExport, otlpRequest, otlpSpan, ROOT, TRACE } from './samples.js';

const pair = (key: string, value: object) => ({ key, value });

describe.each(['sentry', 'otlp'] as const)('the details of a payload in the format %s', (payload) => {
  const span = new DetailsReader().read(readOtlpProtobuf(otelExport().protobuf, { payload }).spans[0]!, TRACE);
  const detailsOf = (fields: Record<string, unknown>) =>
    new DetailsReader().read(readOtlpJson(otlpRequest([otlpSpan(fields)]), { payload }).spans[0]!, TRACE);

  it('gives ids, flags, status and times to the nanosecond', () => {
    expect(span).toMatchObject({
      traceId: TRACE,
      spanId: CHILD,
      parentSpanId: ROOT,
      flags: 0x101,
      name: 'query',
      kindNumber: 5,
      startNs: 1_700_000_000_123_456_789n,
      endNs: 1_700_000_002_000_000_001n,
      statusCode: 2,
      statusMessage: 'timed out',
    });
  });

  it('gives events, links, the scope and the resource', () => {
    expect(span.events).toMatchObject([{ name: 'slow', timeNs: 1_700_000_001_000_000_005n }]);
    expect(span.events[0]!.attribute('rows')).toBe(3n);
    expect(span.links).toMatchObject([{ traceId: TRACE, spanId: CALLER, flags: 0x301 }]);
    expect(span.links[0]!.attributes()).toEqual(new Map([['why', 'retry']]));
    expect([span.scope.name, span.scope.version, span.scope.attributes().size]).toEqual(['cart-db', '2.1.0', 0]);
    expect(Object.fromEntries(span.resource.attributes())).toEqual({ 'service.name': 'cart', 'host.cores': 8n });
    expect([span.resource.attribute('host.cores'), span.attribute('host.cores')]).toEqual([8n, undefined]);
  });

  it('keeps integers exact, and apart from doubles', () => {
    const attribute = (value: object) => detailsOf({ attributes: [pair('v', value)] }).attribute('v');
    expect(attribute({ intValue: '9007199254740993' })).toBe(9007199254740993n);
    expect(attribute({ intValue: 5 })).toBe(5n);
    expect(attribute({ doubleValue: 5 })).toBe(5);
    expect(attribute({ doubleValue: 'NaN' })).toBeNaN();
    expect(attribute({})).toBeNull();
    expect(attribute({ kvlistValue: { values: [pair('id', { intValue: 7 })] } })).toEqual(new Map([['id', 7n]]));
  });

  it('gives what was dropped, and nothing for what is absent', () => {
    const counts = { droppedAttributesCount: 1, droppedEventsCount: 2, droppedLinksCount: 3 };
    const absent = { parentSpanId: '', traceState: '', statusMessage: '', events: [], links: [] };
    expect(detailsOf({ ...counts, parentSpanId: '0'.repeat(16) })).toMatchObject({ ...counts, ...absent });
  });
});

describe('DetailsReader', () => {
  it('reads the first of a repeated key, where the public view reads the last', () => {
    const twice = [pair('k', { stringValue: 'first' }), pair('k', { stringValue: 'last' })];
    const read = readOtlpJson(otlpRequest([otlpSpan({ attributes: twice })], twice), { payload: 'otlp' }).spans[0]!;
    const span = new DetailsReader().read(read, TRACE);
    expect([span.attribute('k'), span.attributes().get('k'), span.resource.attribute('k')]).toEqual(
      Array(3).fill('first'),
    );
    expect(viewSpan(read).attribute('k')).toBe('last');
  });

  it("takes a Sentry span's service from its project, and its times to the microsecond", () => {
    const payload = JSON.stringify(ingestSpan({ start_timestamp: 3.000001, data: { rows: 3, share: 0.5 } }));
    const span = new DetailsReader().read({ spanId: CHILD, endTimestampPrecise: 20.5, payload }, TRACE);
    expect([span.startNs, span.endNs]).toEqual([3_000_001_000n, 20_500_000_000n]);
    expect([span.attribute('rows'), span.attribute('share')]).toEqual([3n, 0.5]);
    expect(span.resource.attribute('service.name')).toBe('7');
  });

  it('knows the ids and the end of a payload of no format', () => {
    const span = new DetailsReader().read(
      { spanId: CHILD, parentSpanId: ROOT, endTimestampPrecise: 2, payload: '?' },
      TRACE,
    );
    expect(span).toMatchObject({ spanId: CHILD, parentSpanId: ROOT, name: '', endNs: 2_000_000_000n, events: [] });
  });
});
