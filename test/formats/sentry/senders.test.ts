import { describe, expect, it } from 'vitest';
import { InvalidOptionError } from '../../../src/index.js';
import { viewSpan } from '../../../src/otlp.js';
import { type EnvelopeOptions, readEnvelope, readIngestSpan } from '../../../src/sentry.js';
import { forwarded } from '../forwarded.js';
import { classicSpan, envelope, ingestSpan, ROOT, STREAMED, streamedSpan, transaction } from '../samples.js';

const inTransaction = (fields: Record<string, unknown>) => envelope({}, { type: 'transaction' }, transaction(fields));
const inStream = (...items: unknown[]) => envelope({}, STREAMED, { items });
/** JSON.stringify cannot write these numbers, so they go as text between two `#`. */
const withNumbers = (json: string) => json.replace(/"#(.*?)#"/g, '$1');

describe('the service of forwarded spans', () => {
  const servicesOf = (input: string, options?: EnvelopeOptions) =>
    forwarded(readEnvelope(input, { projectId: 41, ...options }).spans).map(({ service, spans }) => [
      service,
      spans.length,
    ]);
  const projectNames = { 41: 'checkout', 42: 'stock' };

  it.each([
    ['a transaction', inTransaction({}), 2],
    ['streamed spans', inStream(streamedSpan()), 1],
    ['a standalone span', envelope({}, { type: 'span' }, classicSpan()), 1],
  ])("is the project's name for %s, and its id without one", (_, input, count) => {
    expect(servicesOf(input, { projectNames })).toEqual([['checkout', count]]);
    expect(servicesOf(input, { projectNames, projectId: 'constructor' })).toEqual([['constructor', count]]);
  });

  it("is what a transaction's tag says, for all its spans", () => {
    const input = inTransaction({ tags: { 'service.name': 'cart' } });
    expect(servicesOf(input)).toEqual([['cart', 2]]);
    expect(servicesOf(input, { projectNames })).toEqual([['cart', 2]]);
  });

  it('is what a streamed root says, for the spans of its segment', () => {
    const root = streamedSpan({ span_id: ROOT, is_segment: true, attributes: { 'service.name': 'cart' } });
    const child = streamedSpan({ attributes: { 'sentry.segment.id': ROOT } });
    expect(servicesOf(inStream(child, root))).toEqual([['cart', 2]]);
  });

  it.each(['service.name', 'resource.render_blocking_status', 'resource.id'])(
    "is not changed by a child's %s, which stays its attribute",
    (key) => {
      const input = inTransaction({ spans: [classicSpan({ data: { [key]: 'other' } })] });
      const resources = forwarded(readEnvelope(input, { projectId: 41 }).spans);
      expect(resources).toMatchObject([
        { service: '41', spans: [{}, { attributes: { [key]: { stringValue: 'other' } } }] },
      ]);
    },
  );

  it.each([[[]], [{ 41: '' }], [{ 41: 7 }], ['checkout']])('cannot be named by %j', (names) => {
    expect(() => readEnvelope('{}', { projectNames: names as never })).toThrow(InvalidOptionError);
  });
});

describe('a status', () => {
  it.each(['OK', ' Ok. ', 'ｏｋ', 'STATUS_CODE_OK', 'UNSET'])('of %s is no error', (status) => {
    const spans = [
      readIngestSpan(JSON.stringify(ingestSpan({ status }))),
      ...readEnvelope(inStream(streamedSpan({ status }))).spans,
      ...readEnvelope(inTransaction({ spans: [classicSpan({ status })] })).spans,
    ];
    expect(spans.map((span) => viewSpan(span).status)).not.toContain('error');
  });

  it.each(['ERROR', 'Internal_Error', 'not ok', '500'])('of %s is one', (status) => {
    expect(viewSpan(readIngestSpan(JSON.stringify(ingestSpan({ status })))).status).toBe('error');
  });
});

describe('a whole number that is written as a double', () => {
  it.each(['1.0', '1.000', '1e0', '10E-1'])('stays one, as %s', (text) => {
    const data = { ratio: `#${text}#`, count: 1 };
    const expected = { ratio: { doubleValue: 1 }, count: { intValue: '1' } };
    const inputs = [
      readEnvelope(withNumbers(envelope({}, { type: 'span' }, classicSpan({ data })))).spans,
      readEnvelope(withNumbers(inStream(streamedSpan({ attributes: data })))).spans,
      [readIngestSpan(withNumbers(JSON.stringify(ingestSpan({ data }))))],
    ];
    for (const spans of inputs) expect(forwarded(spans)[0]!.spans[0]!.attributes).toMatchObject(expected);
    expect(inputs[0]![0]!.payload).toContain(`"ratio":{"type":"double","value":${text}}`);
  });

  it('is an integer where its type says so, and a time where a time is due', () => {
    const span = streamedSpan({ start_timestamp: '#10.0#', attributes: { n: { type: 'integer', value: '#3.0#' } } });
    expect(forwarded(readEnvelope(withNumbers(inStream(span))).spans)[0]!.spans).toMatchObject([
      { durationNs: 10.5e9, attributes: { n: { intValue: '3' } } },
    ]);
  });
});

describe('a time', () => {
  it.each([
    ['2026-03-01T08:00:00.250000100Z', '2026-03-01T09:00:00.2500004+01:00'],
    ['1772352000.2499997', '1772352000.25'],
    ['#1772352000.250000100#', '#1772352000.250000400#'],
  ])('keeps its nanoseconds, from %s to %s', (start, end) => {
    const times = { start_timestamp: start, end_timestamp: end };
    const inputs = [
      readEnvelope(withNumbers(inTransaction({ start_timestamp: start, timestamp: end, spans: [] }))).spans,
      readEnvelope(withNumbers(inStream(streamedSpan(times)))).spans,
      [readIngestSpan(withNumbers(JSON.stringify(ingestSpan(times))))],
    ];
    expect(inputs.map((spans) => forwarded(spans)[0]!.spans[0]!.durationNs)).toEqual([300, 300, 300]);
  });

  it.each([
    [1_772_352_000_250, 'milliseconds'],
    ['1772352000250', 'milliseconds'],
    [1_772_352_000_250_000, 'microseconds'],
    [1_772_352_000_250_000_000, 'nanoseconds'],
  ])('of %j is refused as %s', (time, unit) => {
    for (const field of ['start_timestamp', 'end_timestamp']) {
      const message = new RegExp(`^${field} must be Unix seconds, but \\d+ looks like ${unit}$`);
      expect(() => readIngestSpan(JSON.stringify(ingestSpan({ [field]: time })))).toThrow(message);
      expect(readEnvelope(inStream(streamedSpan({ [field]: time }))).rejected[0]?.message).toMatch(message);
    }
  });
});
