// Gives an `ingest-spans` message the shape of OTLP's JSON. It undoes what the OTLP readers do.
import { createHash } from 'node:crypto';
import type { SegmentSpan } from '../../types.js';
import { isObject, type JsonObject, objectOrEmpty, WideNumber } from '../json/values.js';
import { toAnyValue } from '../otlp/json-scalars.js';
import { FLAG_KNOWS_IF_REMOTE, FLAG_REMOTE, FLAG_SAMPLED, KINDS, STATUS_CODES } from '../otlp/schema.js';
import { RESOURCE_PREFIX, SCOPE_PREFIX } from '../otlp/inherited.js';
import { bareValue } from './attributes.js';
import { kindOf, type Message, nameOf, OLDER_ATTRIBUTES, serviceOf, startOf, statusOf, textOf } from './message.js';
import { RESOURCE_SERVICE_NAME } from './service.js';
import { finerTimeOf, secondsOf } from './time.js';

/** The three messages of OTLP that one span needs, none with its children. */
export interface OtlpMessages {
  resourceSpans: JsonObject;
  scopeSpans: JsonObject;
  span: JsonObject;
}

type Attributes = Map<string, unknown>;

/** Fields that have a place in OTLP, or that only Sentry's ingestion needs. Any other becomes `sentry.<field>`. */
const PLACED_FIELDS = new Set(
  (
    'trace_id span_id parent_span_id name status kind is_segment is_remote attributes events links flags trace_state ' +
    'start_timestamp start_timestamp_precise start_timestamp_ms start_time_unix_nano duration_ms ' +
    'end_timestamp end_timestamp_precise end_time_unix_nano data tags sentry_tags ' +
    'dropped_attributes_count dropped_events_count dropped_links_count ' +
    'project_id organization_id retention_days received'
  ).split(' '),
);
const MAX_SECONDS = 2 ** 64 / 1e9 - 1;

/** Ids and the end time are the buffer's, which are normalised. */
export function toOtlpMessages(
  fields: JsonObject,
  span: SegmentSpan,
  traceId: string,
  projectId: string,
): OtlpMessages {
  const attributes = attributesOf(fields);
  const message: Message = { field: (key) => fields[key], attribute: (key) => bareValue(attributes.get(key)) };
  const kind = KINDS.indexOf(kindOf(message));
  const resource = takeWithPrefix(attributes, RESOURCE_PREFIX, (key) => isOfResource(key, fields));
  const scope = takeWithPrefix(attributes, SCOPE_PREFIX);
  if (!resource.has('service.name')) resource.set('service.name', serviceOf(message) ?? projectId);
  if (message.attribute('sentry.kind') === KINDS[kind]) attributes.delete('sentry.kind');
  const status = {
    message: takeText(attributes, 'sentry.status.message'),
    code: STATUS_CODES.indexOf(statusOf(message)),
  };
  const ids = { traceId: toOtlpId(traceId, 32), spanId: toOtlpId(span.spanId, 16) };
  if (ids.traceId !== traceId) attributes.set('sentry.trace_id', traceId);
  if (ids.spanId !== span.spanId) attributes.set('sentry.span_id', span.spanId);

  return {
    resourceSpans: { schemaUrl: takeText(resource, 'schema_url'), resource: { attributes: toKeyValues(resource) } },
    scopeSpans: {
      schemaUrl: takeText(scope, 'schema_url'),
      scope: { name: takeText(scope, 'name'), version: takeText(scope, 'version'), attributes: toKeyValues(scope) },
    },
    span: {
      traceId: ids.traceId,
      spanId: ids.spanId,
      parentSpanId: span.parentSpanId ? toOtlpId(span.parentSpanId, 16) : undefined,
      traceState: fields.trace_state,
      name: nameOf(message),
      kind,
      startTimeUnixNano: toNanoseconds(startOf(message) ?? span.endTimestampPrecise, exactTime(fields, 'start')),
      endTimeUnixNano: toNanoseconds(span.endTimestampPrecise, exactTime(fields, 'end')),
      attributes: toKeyValues(attributes),
      droppedAttributesCount: fields.dropped_attributes_count,
      events: objectsIn(fields.events).map(toEvent),
      droppedEventsCount: fields.dropped_events_count,
      links: objectsIn(fields.links).map(toLink),
      droppedLinksCount: fields.dropped_links_count,
      status,
      flags: fields.flags ?? flagsOf(fields, span),
    },
  };
}

function attributesOf(fields: JsonObject): Attributes {
  const attributes = attributesIn(fields);
  const fill = (key: string, value: unknown): unknown =>
    value == null || attributes.has(key) || attributes.set(key, { value });
  for (const [field, prefix] of OLDER_ATTRIBUTES) {
    for (const [key, value] of Object.entries(objectOrEmpty(fields[field]))) fill(prefix + key, value);
  }
  for (const key of Object.keys(fields)) if (!PLACED_FIELDS.has(key)) fill(`sentry.${key}`, fields[key]);
  return attributes;
}

function attributesIn({ attributes }: JsonObject): Attributes {
  return new Map(Object.entries(objectOrEmpty(attributes)));
}

/**
 * Only a transaction's spans have an `event_id`, and they share one resource whatever keys its program chose. A
 * browser's SDK describes a file that the page loaded with `resource.render_blocking_status`.
 */
function isOfResource(key: string, fields: JsonObject): boolean {
  return fields.event_id == null ? key !== 'resource.render_blocking_status' : key === RESOURCE_SERVICE_NAME;
}

function exactTime(fields: JsonObject, side: 'start' | 'end'): unknown {
  const seconds = fields[`${side}_timestamp_precise`] ?? fields[`${side}_timestamp`];
  return fields[`${side}_time_unix_nano`] ?? finerTimeOf(seconds);
}

function takeWithPrefix(attributes: Attributes, prefix: string, isWanted?: (key: string) => boolean): Attributes {
  const taken: Attributes = new Map();
  for (const [key, attribute] of attributes) {
    if (!key.startsWith(prefix) || isWanted?.(key) === false) continue;
    attributes.delete(key);
    taken.set(key.slice(prefix.length), attribute);
  }
  return taken;
}

function takeText(attributes: Attributes, key: string): string {
  const text = textOf(bareValue(attributes.get(key)));
  if (text !== '') attributes.delete(key);
  return text;
}

function toKeyValues(attributes: Attributes): JsonObject[] {
  return Array.from(attributes, ([key, attribute]) => {
    const value = bareValue(attribute);
    const isNumeric =
      typeof value === 'number' || value instanceof WideNumber || /^(?:NaN|-?Infinity)$/.test(textOf(value));
    const type = isNumeric && isObject(attribute) ? attribute.type : undefined;
    if (type === 'double') return { key, value: { doubleValue: value } };
    const isSpelledAsDouble = type === 'integer' && value instanceof WideNumber && !value.isInteger;
    return { key, value: toAnyValue(isSpelledAsDouble ? Number(value.text) : value) };
  });
}

/** So that a reader further on finds the same roots. */
export function flagsOf(fields: JsonObject, { parentSpanId }: Pick<SegmentSpan, 'parentSpanId'>): number {
  if (!parentSpanId) return 0;
  const isRemote = fields.is_segment === true || fields.is_remote === true;
  return isRemote ? FLAG_KNOWS_IF_REMOTE | FLAG_REMOTE : FLAG_KNOWS_IF_REMOTE;
}

function toEvent(event: JsonObject): JsonObject {
  return {
    timeUnixNano: toNanoseconds(secondsOf(event.timestamp) ?? 0, event.time_unix_nano ?? finerTimeOf(event.timestamp)),
    name: event.name,
    attributes: toKeyValues(attributesIn(event)),
    droppedAttributesCount: event.dropped_attributes_count,
  };
}

function toLink(link: JsonObject): JsonObject {
  return {
    traceId: toLinkId(link.trace_id, 32),
    spanId: toLinkId(link.span_id, 16),
    traceState: link.trace_state,
    attributes: toKeyValues(attributesIn(link)),
    droppedAttributesCount: link.dropped_attributes_count,
    flags: link.flags ?? (link.sampled === true ? FLAG_SAMPLED : 0),
  };
}

export function toLinkId(id: unknown, digits: number): string {
  const text = textOf(id).toLowerCase();
  return /^0*$/.test(text) ? '' : toOtlpId(text.replaceAll('-', ''), digits);
}

/** The buffer takes any text as an id. One that OTLP cannot hold is hashed, so that children still find parents. */
export function toOtlpId(id: string, digits: number): string {
  const fits = (id.length === digits || id.length === 16) && /^[0-9a-f]+$/i.test(id) && !/^0+$/.test(id);
  return fits ? id.padStart(digits, '0') : createHash('sha256').update(id).digest('hex').slice(0, digits);
}

/** A double holds microseconds and no more. `exact` is what a reader kept, unless a hook has moved the time. */
export function toNanoseconds(seconds: number, exact: unknown): string {
  if (typeof exact === 'string' && /^\d{1,19}$/.test(exact) && Math.abs(Number(`${exact}e-9`) - seconds) < 5e-7)
    return exact;
  return `${Math.min(Math.max(seconds, 0), MAX_SECONDS).toFixed(6).replace('.', '')}000`;
}

function objectsIn(list: unknown): JsonObject[] {
  return Array.isArray(list) ? list.filter(isObject) : [];
}
