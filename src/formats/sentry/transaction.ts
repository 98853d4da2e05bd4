// A transaction is an event that describes its root span in `contexts.trace` and lists the other spans.
import { fillAttribute, SEGMENT_ID_ATTRIBUTE, setAttribute, toAttributes } from './attributes.js';
import { convertErrorEvent } from './error-event.js';
import type { InputProblems } from '../input-problems.js';
import { readId, readOptionalId, readTraceId } from '../ids.js';
import { type JsonObject, listOf, objectOrEmpty, requireObject } from '../json/values.js';
import { addTags, convertClassicSpan, textOrNull } from './sdk-spans.js';
import { serviceIn } from './service.js';
import type { SpanCollector, SpanFields } from './span-collector.js';

/** Sentry's SDKs stop at 1,000 children. */
export const MAX_TRANSACTION_SPANS = 1001;

/** What each span takes from its transaction. */
interface Inheritance {
  traceId: unknown;
  rootId: unknown;
  end: unknown;
  eventId: string | null;
  /** Null unless the program named one. */
  service: string | null;
  attributes: [key: string, value: unknown][];
}

/** Fields of the event that become attributes or spans, and so are not repeated in the root's message. */
const CONVERTED_FIELDS = new Set('type event_id spans tags transaction release dist environment platform'.split(' '));

export function collectTransaction(event: JsonObject, collector: SpanCollector): void {
  const { problems } = collector;
  const children = problems.optional('The children of a transaction were', () => listOf(event.spans, 'spans')) ?? [];
  const inheritance = inheritanceOf(event);
  const toRoot = (sent: unknown): SpanFields => inherit(convertRoot(sent as JsonObject, problems), inheritance);
  collector.addSingle(event, 'timestamp', toRoot, inheritance.service);
  for (const child of children) {
    collector.add(() => inherit(convertChild(child, inheritance, problems), inheritance), inheritance.service);
  }
}

/** An error event describes its surroundings as a transaction does. */
export function collectErrorEvent(event: JsonObject, collector: SpanCollector): void {
  // Its `transaction` is a guess at a name, and the span that it names need not be a root.
  const inheritance = { ...inheritanceOf({ ...event, transaction: undefined }), rootId: undefined };
  collector.add(() => inherit(convertErrorEvent(event, collector.received), inheritance), inheritance.service);
}

function inheritanceOf(event: JsonObject): Inheritance {
  const contexts = objectOrEmpty(event.contexts);
  const trace = objectOrEmpty(contexts.trace);
  const profile = objectOrEmpty(contexts.profile);
  const sdk = objectOrEmpty(event.sdk);
  // The schema takes only an id of a UUID's length.
  const eventId = typeof event.event_id === 'string' && /^.{32,36}$/u.test(event.event_id) ? event.event_id : null;
  const attributes = Object.entries({
    'sentry.segment.name': event.transaction,
    'sentry.release': event.release,
    'sentry.dist': event.dist,
    'sentry.environment': event.environment,
    'sentry.platform': event.platform,
    'sentry.sdk.name': sdk.name,
    'sentry.sdk.version': sdk.version,
    'sentry.profile_id': profile.profile_id,
    'sentry.profiler_id': profile.profiler_id,
    'sentry.replay_id': objectOrEmpty(contexts.replay).replay_id,
    'sentry.event_id': eventId === null ? event.event_id : undefined,
  });
  const own = toAttributes(trace.data);
  addTags(own, event.tags);
  const service = serviceIn(own) ?? null;
  return { traceId: trace.trace_id, rootId: trace.span_id, end: event.timestamp, eventId, service, attributes };
}

function convertRoot(event: JsonObject, problems: InputProblems): SpanFields {
  const { trace: traceContext, ...contexts } = objectOrEmpty(event.contexts);
  const trace = requireObject(traceContext, 'contexts.trace');
  readTraceId(trace.trace_id, 'contexts.trace.trace_id');
  readId(trace.span_id, 'contexts.trace.span_id');

  const root = convertClassicSpan(
    {
      ...trace,
      ...Object.fromEntries(Object.entries(event).filter(([key]) => !CONVERTED_FIELDS.has(key))),
      trace_id: trace.trace_id,
      span_id: trace.span_id,
      name: textOrNull(event.transaction),
      is_segment: true,
      contexts,
    },
    problems,
  );
  addTags(root.attributes, event.tags);
  return root;
}

function convertChild(value: unknown, { traceId, rootId, end }: Inheritance, problems: InputProblems): SpanFields {
  const child = requireObject(value, 'The span');
  child.trace_id ??= traceId;
  child.parent_span_id = readOptionalId(child.parent_span_id, 'parent_span_id') ?? rootId;
  if (child.timestamp == null) {
    // The span was still running when its transaction ended. Sentry closes it in the same way.
    child.timestamp = end;
    child.status = 'deadline_exceeded';
  }
  return convertClassicSpan(child, problems);
}

function inherit(span: SpanFields, { rootId, eventId, attributes }: Inheritance): SpanFields {
  for (const [key, value] of attributes) fillAttribute(span.attributes, key, value);
  if (eventId !== null) span.event_id = eventId;
  // Named outright, a span stays in its segment even when the SDK dropped its parent.
  const segmentId = span.is_segment ? span.span_id : textOrNull(rootId)?.toLowerCase();
  setAttribute(span.attributes, SEGMENT_ID_ATTRIBUTE, segmentId);
  return span;
}
