import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import type { Segment, Span } from '../../../src/index.js';
import { readOtlpJson, readOtlpProtobuf, viewSpan, writeOtlpProtobuf } from '../../../src/otlp.js';
import { enrichSegment, readEnvelope, readIngestSpan, writeBufferedSegment } from '../../../src/sentry.js';
import { drain, SINGLE, useDeployment } from '../../support/deployments.js';
import { hasInputs, readInput, schemaErrors } from '../../support/inputs.js';
import { CHILD, envelope, otlpRequest, ROOT, segmentOf, segmentOfSpans, TRACE, transaction } from '../samples.js';
import { attributeField, field, protobufRequest, takeField, varintField } from '../wire.js';

const EXCLUSIVE = 'sentry.exclusive_time_ms';
const NAME = 'sentry.segment.name';
const EPOCH = 1_790_000_000;

interface Sketch {
  id: string;
  parent?: string | undefined;
  /** Milliseconds. */
  from: number;
  to: number;
  project?: number;
  isRoot?: boolean;
  attributes?: Record<string, string>;
}

const idOf = (number: number) => (number === 0 ? ROOT : number.toString(16).padStart(16, '0'));
const sketch = (id: number, parent: number | undefined, from: number, to: number, more: Partial<Sketch> = {}) => ({
  id: idOf(id),
  parent: parent === undefined ? undefined : idOf(parent),
  from,
  to,
  ...more,
});

function asSentry({ id, parent, from, to, project = 7, isRoot, attributes = {} }: Sketch): Span {
  const typed = Object.entries(attributes).map(([key, value]) => [key, { type: 'string', value }] as const);
  const ids = { project_id: project, trace_id: TRACE, span_id: id, parent_span_id: parent, is_segment: isRoot };
  const times = { start_timestamp: EPOCH + from / 1000, end_timestamp: EPOCH + to / 1000 };
  return readIngestSpan(JSON.stringify({ ...ids, name: `in ${id}`, ...times, attributes: Object.fromEntries(typed) }));
}

function asOtlp({ id, parent, from, to, project = 7, isRoot, attributes = {} }: Sketch): Span {
  const nanoseconds = (ms: number) => `${EPOCH * 1000 + ms}000000`;
  const span = {
    ...{ traceId: TRACE, spanId: id, parentSpanId: parent, name: `in ${id}`, flags: isRoot ? 0x300 : 0x100 },
    ...{ startTimeUnixNano: nanoseconds(from), endTimeUnixNano: nanoseconds(to) },
    attributes: Object.entries(attributes).map(([key, stringValue]) => ({ key, value: { stringValue } })),
  };
  return readOtlpJson(otlpRequest([span]), { payload: 'otlp', projectOf: () => project }).spans[0]!;
}

const valuesOf = ({ spans }: Segment, key: string) => spans.map((span) => viewSpan(span).attribute(key));
const textOf = (payload: string, fields?: Partial<Segment>) =>
  enrichSegment(segmentOf({ [ROOT]: payload }, fields)).spans[0]!.payload.toString();

describe.each([
  ["Sentry's", asSentry],
  ['OTLP', asOtlp],
])('enrichSegment, on %s payloads', (_, make) => {
  const enriched = (sketches: Sketch[], fields?: Partial<Segment>) =>
    enrichSegment(segmentOfSpans(sketches.map(make), fields));

  it('takes the union of the direct children, clipped to the span, from its own time', () => {
    const segment = enriched([
      sketch(0, undefined, 100, 200),
      sketch(1, 0, 90, 110),
      sketch(2, 0, 120, 150),
      sketch(3, 0, 140, 160),
      sketch(4, 0, 190, 400),
      sketch(5, 2, 125, 180),
    ]);
    expect(valuesOf(segment, EXCLUSIVE)).toEqual([40, 20, 5, 20, 210, 55]);
  });

  it('agrees with a count of the milliseconds in which a span ran alone', () => {
    const times = fc.tuple(fc.nat(), fc.nat(40), fc.nat(40));
    const property = fc.property(fc.array(times, { minLength: 1, maxLength: 12 }), (rows) => {
      const all = rows.map(([parent, from, to], i) => sketch(i, i === 0 ? undefined : parent % i, from, to));
      const runs = ({ from, to }: Sketch, ms: number) => from <= ms && ms < to;
      const isAlone = (span: Sketch, ms: number) =>
        runs(span, ms) && !all.some((other) => other.parent === span.id && runs(other, ms));
      const counted = all.map((span) => [...Array(40).keys()].filter((ms) => isAlone(span, ms)).length);
      expect(valuesOf(enriched(all), EXCLUSIVE)).toEqual(counted);
    });
    fc.assert(property, { seed: 5, numRuns: 150 });
  });

  it("gives each span the root's name, and those of its shared attributes that it lacks", () => {
    const shared = { 'sentry.release': '1.2', 'sentry.environment': 'prod', 'user.id': 'żółw "7"' };
    const { spans } = enriched([
      sketch(1, 0, 1, 2, { attributes: { 'sentry.release': '1.1', own: 'yes' } }),
      sketch(0, undefined, 0, 5, { attributes: { ...shared, 'http.route': '/cart', 'sentry.dist': 'x'.repeat(1025) } }),
    ]);
    const expected = { ...shared, 'sentry.release': '1.1', own: 'yes', [NAME]: `in ${ROOT}`, [EXCLUSIVE]: 1 };
    expect(viewSpan(spans[0]!).attributes()).toEqual(expected);
    expect(viewSpan(spans[1]!).attribute(NAME)).toBe(`in ${ROOT}`);
  });

  it('gives times and no name to a segment whose root never came', () => {
    const segment = enriched([sketch(1, 0, 0, 10), sketch(2, 1, 2, 5)]);
    expect(segment.spans.map((span) => viewSpan(span).attributes())).toEqual([{ [EXCLUSIVE]: 7 }, { [EXCLUSIVE]: 3 }]);
  });

  it.each<Partial<Segment>>([{ isSplit: true }, { isContinuation: true }, { droppedSpans: 1 }])(
    'gives the name and no time where children may be missing: %o',
    (fields) => {
      const segment = enriched([sketch(1, 0, 2, 5), sketch(0, undefined, 0, 10)], fields);
      expect(valuesOf(segment, EXCLUSIVE)).toEqual([undefined, undefined]);
      expect(valuesOf(segment, NAME)).toEqual([`in ${ROOT}`, `in ${ROOT}`]);
    },
  );

  it('enriches each segment of a whole trace from its own root and its own children', () => {
    const trace = enriched(
      [
        sketch(0, undefined, 0, 100, { attributes: { 'sentry.release': 'front' } }),
        sketch(1, 0, 10, 90),
        sketch(2, 1, 20, 80, { project: 8, isRoot: true }),
        sketch(3, 2, 30, 40, { project: 8 }),
      ],
      { projectId: '', segmentId: TRACE },
    );
    expect(valuesOf(trace, EXCLUSIVE)).toEqual([20, 80, 50, 10]);
    expect(valuesOf(trace, NAME)).toEqual([0, 0, 2, 2].map((id) => `in ${idOf(id)}`));
    expect(valuesOf(trace, 'sentry.release')).toEqual(['front', 'front', undefined, undefined]);
  });

  it('leaves its argument alone, and changes nothing the second time', () => {
    const make2 = () => segmentOfSpans([sketch(1, 0, 2, 5), sketch(0, undefined, 0, 10)].map(make));
    const segment = make2();
    const once = enrichSegment(segment);
    expect(segment).toEqual(make2());
    expect(enrichSegment(once)).toEqual(once);
  });
});

describe('enrichSegment', () => {
  const TIME = `"${EXCLUSIVE}":{"type":"double","value":500}`;

  it.each([
    ['{"start_timestamp":20}', `{"start_timestamp":20,"attributes":{${TIME}}}`],
    ['{"start_timestamp":20,"attributes":null}', `{"start_timestamp":20,"attributes":{${TIME}}}`],
    ['{"start_timestamp":20,"attributes":[]}', `{"start_timestamp":20,"attributes":{${TIME}}}`],
    [`{"attributes":{"${EXCLUSIVE}":1},"start_timestamp":20}`, `{"attributes":{${TIME}},"start_timestamp":20}`],
    [
      '\ufeff{"n":1.0,\n"attributes":{"w":9007199254740993},"start_timestamp":2e1}\n',
      `\ufeff{"n":1.0,\n"attributes":{"w":9007199254740993,${TIME}},"start_timestamp":2e1}\n`,
    ],
  ])('keeps every other byte of %j', (payload, expected) => {
    expect(textOf(payload)).toBe(expected);
  });

  it.each(['not JSON', '[1]', '{"start_timestamp":20,"attributes":"text"}', '{"start_timestamp":1e308}', '{}'])(
    'leaves %j as it is',
    (payload) => expect(textOf(payload)).toBe(payload),
  );

  it('gives no time to the parent of a span whose start is unknown', () => {
    const segment = enrichSegment(segmentOf({ [CHILD]: '{}', [ROOT]: '{"start_timestamp":20}' }));
    expect(valuesOf(segment, EXCLUSIVE)).toEqual([undefined, undefined]);
  });

  it('keeps the unknown fields of an OTLP span, and has each key once', () => {
    const start = Buffer.from('390065cd1d00000000', 'hex');
    const request = protobufRequest(start, attributeField(EXCLUSIVE, varintField(3, 1)), field(99, 'later'));
    const segment = segmentOfSpans(readOtlpProtobuf(request, { payload: 'otlp' }).spans);
    const spanIn = (bytes: Uint8Array) => [1, 2, 2].reduce((inner, n) => takeField(inner, n).values[0]!, bytes);
    const { values, others } = takeField(spanIn(writeOtlpProtobuf([enrichSegment(segment)])), 9);
    expect(others).toEqual(takeField(spanIn(request), 9).others);
    const fiveHundred = Buffer.from('210000000000407f40', 'hex');
    expect(values).toEqual([Buffer.concat([field(1, EXCLUSIVE), field(2, fiveHundred)])]);
  });

  it("shares a transaction's user, and the tags of a root in the form of May 2025", () => {
    const event = transaction({ user: { id: 12, username: 'kim', data: {} } });
    const sent = enrichSegment(segmentOfSpans(readEnvelope(envelope({}, { type: 'transaction' }, event)).spans));
    expect(viewSpan(sent.spans[1]!).attributes()).toMatchObject({ 'user.id': 12, 'user.name': 'kim' });

    const older = enrichSegment(segmentOf({ [CHILD]: '{}', [ROOT]: '{"sentry_tags":{"transaction":"/a"}}' }));
    expect(viewSpan(older.spans[0]!).attributes()).toEqual({ 'sentry.transaction': '/a', [NAME]: '/a' });
  });

  it.each([
    ['chain', (i: number) => sketch(i, i === 0 ? undefined : i - 1, i, 200_000 - i), 2],
    ['fan', (i: number) => (i === 0 ? sketch(0, undefined, 0, 300_000) : sketch(i, 0, 2 * i, 2 * i + 1)), 200_001],
  ])('takes a %s of 100,000 spans', (_, nth, rootMs) => {
    const spans = Array.from({ length: 100_000 }, (_, i) => asSentry(nth((i * 7919) % 100_000)));
    const { spans: result } = enrichSegment(segmentOfSpans(spans, { projectId: '', segmentId: TRACE }));
    expect(viewSpan(result[0]!).attribute(EXCLUSIVE)).toBe(rootMs);
    expect(viewSpan(result.at(-1)!).attribute(NAME)).toBe(`in ${ROOT}`);
  });

  it.skipIf(!hasInputs)("keeps a segment valid under Sentry's schema", () => {
    const { spans } = readEnvelope(readInput('envelopes/python.envelope'));
    const segmentId = spans.find(({ isSegmentSpan }) => isSegmentSpan)!.spanId;
    const message = writeBufferedSegment(enrichSegment(segmentOfSpans(spans, { segmentId, hasRootSpan: true })));
    expect(message.toString()).toContain(EXCLUSIVE);
    expect(schemaErrors('buffered-segments', JSON.parse(message.toString()))).toEqual([]);
  });
});

describe('enrichSegment, behind a buffer', () => {
  const rig = useDeployment(SINGLE);
  const [root, middle] = [sketch(0, undefined, 0, 100), sketch(1, 0, 0, 90)];
  const leaves = [2, 3, 4, 5, 6].map((id) => sketch(id, 1, 10 * id, 10 * id + 5));

  async function timesOf(options: Parameters<typeof rig.buffer>[0], order: Sketch[]) {
    const buffer = rig.buffer(options);
    for (const span of order) await buffer.processSpans([asSentry(span)]);
    return (await drain(buffer)).flatMap((segment) => valuesOf(enrichSegment(segment), EXCLUSIVE));
  }

  it.each(['segment', 'trace'] as const)('gives the times of a %s that reached no cap', async (groupBy) => {
    const times = await timesOf({ onOverflow: 'split', groupBy }, [...leaves, middle, root]);
    expect(times).toEqual([5, 5, 5, 5, 5, 65, 10]);
  });

  it.each([
    ['segment', 'first', [root, middle, ...leaves]],
    ['segment', 'last', [...leaves, middle, root]],
    ['trace', 'first', [root, middle, ...leaves]],
    ['trace', 'last', [...leaves, middle, root]],
  ] as const)('gives no time to any part of a split %s whose root comes %s', async (groupBy, _, order) => {
    const times = await timesOf({ onOverflow: 'split', maxSegmentSpans: 4, groupBy }, [...order]);
    expect(times).toEqual(Array(7).fill(undefined));
  });

  it('gives no time to the first part of a segment that came in one batch', async () => {
    const buffer = rig.buffer({ onOverflow: 'split', maxSegmentSpans: 4 });
    await buffer.processSpans([sketch(0, undefined, 0, 1), ...leaves, middle].map(asSentry));
    const parts = (await drain(buffer)).map(enrichSegment);
    expect(parts.flatMap((part) => valuesOf(part, EXCLUSIVE))).toEqual(Array(7).fill(undefined));
  });

  it('gives no time to a segment that lost spans to its cap', async () => {
    expect(await timesOf({ maxSegmentSpans: 4 }, [...leaves, middle, root])).toEqual(Array(4).fill(undefined));
  });
});
