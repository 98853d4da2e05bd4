import { DetailsReader } from '../../../src/formats/details-reader.js';
import { readOtlpJson } from '../../../src/otlp.js';
import { compileCondition, Failure } from '../../../src/sampling/ottl/condition.js';
import type { ConditionContext } from '../../../src/sampling/ottl/paths.js';
import { askCollector } from '../../support/collector.js';

export type Answer = boolean | 'fails';

/** A condition, and a span in OTLP's JSON to ask it about. A `spanevent` condition is asked about the only event. */
export interface Query {
  condition: string;
  context?: ConditionContext;
  span?: object;
}

/** Gives a value the shape of an `AnyValue`: a bigint is an integer, and a number a double. */
export function anyValue(value: unknown): object {
  if (value === null) return {};
  if (typeof value === 'string') return { stringValue: value };
  if (typeof value === 'boolean') return { boolValue: value };
  if (typeof value === 'bigint') return { intValue: String(value) };
  if (typeof value === 'number') return { doubleValue: Number.isFinite(value) ? value : String(value) };
  if (Buffer.isBuffer(value)) return { bytesValue: value.toString('base64') };
  if (Array.isArray(value)) return { arrayValue: { values: value.map(anyValue) } };
  return { kvlistValue: { values: pairs(value as object) } };
}

export const pairs = (values: object) =>
  Object.entries(values).map(([key, value]) => ({ key, value: anyValue(value) }));

export const SPAN = {
  spanId: 'b2b2b2b2b2b2b2b2',
  parentSpanId: 'a1a1a1a1a1a1a1a1',
  traceState: 'acme=1, ot=th:8',
  flags: 257,
  name: 'GET /api/żółw',
  kind: 2,
  // Monday, 21 September 2026, 14:13:20 UTC.
  startTimeUnixNano: '1790000000000000001',
  endTimeUnixNano: '1790000001500000003',
  attributes: pairs({
    text: 'abc',
    digits: '503',
    int: 7n,
    wide: 9007199254740993n,
    double: 2.5,
    whole: 5,
    nan: NaN,
    yes: true,
    empty: null,
    bytes: Buffer.from('0102', 'hex'),
    list: ['a', 1n],
    map: { z: 'x<y', id: 7n, inner: { list: [true] } },
    ip: '10.1.2.3',
    json: '{"n": 1, "l": [null, "x"]}',
  }),
  droppedAttributesCount: 1,
  events: [
    {
      name: 'exception',
      timeUnixNano: '1790000000250000001',
      attributes: pairs({ 'exception.type': 'Timeout' }),
      droppedAttributesCount: 4,
    },
  ],
  droppedEventsCount: 2,
  links: [{ traceId: 'c'.repeat(32), spanId: 'd'.repeat(16) }],
  droppedLinksCount: 3,
  status: { code: 2, message: 'timed out' },
};

/** The start of the trace id tells a query's span from the others in one Collector. */
const markOf = (index: number) => index.toString(16).padStart(8, '0');

function requestOf(spans: object[], firstIndex = 0) {
  const marked = spans.map((span, index) => ({ ...span, traceId: markOf(firstIndex + index).padEnd(32, 'f') }));
  const scope = { name: 'pg', version: '2.1', attributes: pairs({ audit: true }) };
  const resource = { attributes: pairs({ 'service.name': 'cart', cores: 8n }) };
  const scopeSpans = [{ scope, schemaUrl: 'scope-schema', spans: marked }];
  return { resourceSpans: [{ resource, schemaUrl: 'resource-schema', scopeSpans }] };
}

export function detailsOf(span: object = SPAN, payload: 'otlp' | 'sentry' = 'otlp', index = 0) {
  const read = readOtlpJson(JSON.stringify(requestOf([span], index)), { payload }).spans[0]!;
  return new DetailsReader().read(read, read.traceId);
}

export function answerOf({ condition, context = 'span', span }: Query, index = 0, payload?: 'sentry'): Answer {
  const answer = compileCondition(condition, context)(detailsOf(span, payload, index), 0);
  return answer instanceof Failure ? 'fails' : answer;
}

/** One sampler keeps the spans whose condition is true, another those whose condition is false. */
export async function answersOfCollector(queries: Query[]): Promise<Answer[]> {
  const samplers = ['', 'not'].map((negation) => {
    const lists = { span: ['false'], spanevent: ['false'] };
    for (const [index, { condition, context = 'span' }] of queries.entries()) {
      lists[context].push(`HasPrefix(span.trace_id.string, "${markOf(index)}") and ${negation} (${condition})`);
    }
    return {
      policies: [{ name: 'asked', type: 'ottl_condition', ottl_condition: { error_mode: 'silent', ...lists } }],
    };
  });
  const kept = await askCollector({ samplers, requests: [requestOf(queries.map(({ span = SPAN }) => span))] });
  const [met, unmet] = kept.map((spans) => new Set(spans.map(({ traceId }) => traceId.slice(0, 8))));
  return queries.map((_, index) => met!.has(markOf(index)) || (unmet!.has(markOf(index)) ? false : 'fails'));
}
