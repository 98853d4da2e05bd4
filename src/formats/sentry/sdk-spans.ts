// The two shapes in which Sentry's SDKs send one span. A field with no place in `ingest-spans` is kept under its name.
import {
  type Attributes,
  fillAttribute,
  mendAttributes,
  SEGMENT_ID_ATTRIBUTE,
  segmentIdIn,
  setAttribute,
  toAttribute,
  toAttributes,
} from './attributes.js';
import { readId, readOptionalId, readTraceId } from '../ids.js';
import type { InputProblems } from '../input-problems.js';
import { type JsonObject, listOf, objectOrEmpty, requireObject, setOwn, WideNumber } from '../json/values.js';
import { toStatus } from './message.js';
import type { SpanFields } from './span-collector.js';
import { finerTimeOf, readTime } from './time.js';

const CONVERTED_FIELDS = new Set(
  'data tags op description origin exclusive_time profile_id segment_id timestamp'.split(' '),
);

/** A streamed span (version 2) already has the shape of `ingest-spans`, with typed attributes. */
export function convertStreamedSpan(value: unknown, problems: InputProblems): SpanFields {
  const span = requireObject(value, 'The span');
  const parentSpanId = readOptionalId(span.parent_span_id, 'parent_span_id');
  const fields = {
    trace_id: readTraceId(span.trace_id, 'trace_id'),
    span_id: readId(span.span_id, 'span_id'),
    parent_span_id: parentSpanId,
    name: textOrNull(span.name),
    status: toStatus(span.status) === 'error' ? (span.status as string) : 'ok',
    is_segment: span.is_segment === true || span.is_remote === true || parentSpanId === null,
    start_timestamp: readTime(span.start_timestamp, 'start_timestamp'),
    end_timestamp: readTime(span.end_timestamp, 'end_timestamp'),
    attributes: mendAttributes(span.attributes),
    links: convertLinks(span.links, mendAttributes, problems),
  };
  keepFinerTimes(fields, span.start_timestamp, span.end_timestamp);
  dropBadSegmentIds(keepOtherFields(fields, span), problems);
  return fields;
}

/** A standalone span, or a span of a transaction (version 1), has plain `data` and `tags`, and ends at `timestamp`. */
export function convertClassicSpan(value: unknown, problems: InputProblems): SpanFields {
  const span = requireObject(value, 'The span');
  const { data, tags, op, description, origin, exclusive_time, profile_id, segment_id, timestamp } = span;
  const attributes = toAttributes(data);
  // The fields win over their copies in `data`, because an SDK's hooks edit only the fields.
  setAttribute(attributes, 'sentry.op', op);
  setAttribute(attributes, 'sentry.description', description);
  setAttribute(attributes, 'sentry.origin', origin);
  setAttribute(attributes, 'sentry.status', span.status);
  setAttribute(attributes, 'sentry.exclusive_time', exclusive_time);
  setAttribute(attributes, 'sentry.profile_id', profile_id);
  setAttribute(attributes, SEGMENT_ID_ATTRIBUTE, readSegmentId(segment_id, 'segment_id', problems));
  addMeasurements(attributes, span.measurements);
  addTags(attributes, tags);

  const parentSpanId = readOptionalId(span.parent_span_id, 'parent_span_id');
  const fields = {
    trace_id: readTraceId(span.trace_id, 'trace_id'),
    span_id: readId(span.span_id, 'span_id'),
    parent_span_id: parentSpanId,
    name: textOrNull(span.name) ?? textOrNull(description) ?? textOrNull(op),
    status: toStatus(span.status) === 'error' ? 'error' : 'ok',
    is_segment: span.is_segment === true || span.is_remote === true || parentSpanId === null,
    start_timestamp: readTime(span.start_timestamp, 'start_timestamp'),
    end_timestamp: readTime(timestamp, 'timestamp'),
    attributes,
    links: convertLinks(span.links, toAttributes, problems),
  };
  keepFinerTimes(fields, span.start_timestamp, timestamp);
  dropBadSegmentIds(keepOtherFields(fields, span, CONVERTED_FIELDS), problems);
  return fields;
}

/** Under the names that the OTLP readers have for exact times. */
function keepFinerTimes(fields: SpanFields, start: unknown, end: unknown): void {
  const [startNs, endNs] = [finerTimeOf(start), finerTimeOf(end)];
  if (startNs !== undefined) fields.start_time_unix_nano = startNs;
  if (endNs !== undefined) fields.end_time_unix_nano = endNs;
}

/** A loop, because V8 is several times slower at extending an object that was made by spreading. */
function keepOtherFields(fields: SpanFields, span: JsonObject, converted?: ReadonlySet<string>): SpanFields {
  for (const key of Object.keys(span)) {
    if (!Object.hasOwn(fields, key) && !converted?.has(key)) setOwn(fields, key, span[key]);
  }
  return fields;
}

/** Tags come as an object or as a list of pairs. One whose name is taken by another value becomes `tags.<name>`. */
export function addTags(attributes: Attributes, tags: unknown): void {
  const pairs: unknown[] = Array.isArray(tags) ? tags : Object.entries(objectOrEmpty(tags));
  for (const pair of pairs) {
    if (!Array.isArray(pair)) continue;
    const [key, value] = pair as unknown[];
    if (typeof key !== 'string') continue;
    const isTaken = Object.hasOwn(attributes, key) && !isSame(attributes[key]?.value, value);
    setOwn(attributes, isTaken ? `tags.${key}` : key, toAttribute(value));
  }
}

function isSame(a: unknown, b: unknown): boolean {
  return a instanceof WideNumber && b instanceof WideNumber ? a.text === b.text : a === b;
}

/** An attribute has no unit, so `measurements` also stays in the message. */
function addMeasurements(attributes: Attributes, measurements: unknown): void {
  for (const [key, measurement] of Object.entries(objectOrEmpty(measurements))) {
    fillAttribute(attributes, key, objectOrEmpty(measurement).value);
  }
}

function convertLinks(
  links: unknown,
  convertAttributes: (values: unknown) => Attributes,
  problems: InputProblems,
): JsonObject[] | undefined {
  if (links == null) return undefined;
  const items = problems.optional('The links of a span were', () => listOf(links, 'links'));
  return items
    ?.map((item) => problems.optional('One link of a span was', () => requireObject(item, 'Each of links')))
    .filter((link) => link !== undefined)
    .map((link) => (link.attributes == null ? link : { ...link, attributes: convertAttributes(link.attributes) }));
}

/** Gives `undefined` for one that is no id. The span then finds its segment by its parent. */
function readSegmentId(value: unknown, field: string, problems: InputProblems): string | null | undefined {
  return value == null ? null : problems.optional('The segment id of a span was', () => readOptionalId(value, field));
}

function dropBadSegmentIds(fields: SpanFields, problems: InputProblems): void {
  if (readSegmentId(segmentIdIn(fields.attributes), SEGMENT_ID_ATTRIBUTE, problems) === undefined) {
    delete fields.attributes[SEGMENT_ID_ATTRIBUTE];
  }
  if (readSegmentId(fields.segment_id, 'segment_id', problems) === undefined) delete fields.segment_id;
}

export function textOrNull(value: unknown): string | null {
  return typeof value === 'string' ? value : null;
}
