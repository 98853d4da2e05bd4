// An SDK reports an exception as an event of its own, and often leaves the status of its spans `ok`. As a span without
// duration, the event joins its trace, where a sampling policy and a back end find it.
import { createHash } from 'node:crypto';
import { readTraceId, usableId } from '../ids.js';
import { isObject, type JsonObject, objectOrEmpty } from '../json/values.js';
import { type Attributes, setAttribute, toAttributes } from './attributes.js';
import { textOf } from './message.js';
import type { SpanFields } from './span-collector.js';
import { readTime } from './time.js';

/** These keep the span far below `maxSpanBytes`. */
const MAX_EXCEPTIONS = 10;
const MAX_FRAMES = 50;
const MAX_MESSAGE_LENGTH = 2048;
const MAX_LINE_LENGTH = 256;

/** `captureMessage` sends an event too, whose level is `info` unless the program says otherwise. */
export function isError(event: JsonObject): boolean {
  return exceptionsOf(event).length > 0 || ['error', 'fatal'].includes(textOf(event.level ?? 'error').toLowerCase());
}

/**
 * An event names a trace even where the SDK sends no spans. Only a header that says so rules that out: an exception
 * that has left its span comes with the trace's id and nothing else.
 */
export function isTraced(event: JsonObject, envelopeHeader: JsonObject): boolean {
  const { sampled } = objectOrEmpty(envelopeHeader.trace);
  const isUnsampled = sampled === 'false' || sampled === false;
  const { trace_id, span_id } = traceOf(event);
  return !isUnsampled && usableId(trace_id) !== null && usableId(span_id) !== null;
}

/** The span takes nothing of the event's request, user, breadcrumbs or variables. */
export function convertErrorEvent(event: JsonObject, receivedAt: number | undefined): SpanFields {
  const time = readTime(event.timestamp ?? receivedAt, 'timestamp');
  const exceptions = exceptionsOf(event).slice(-MAX_EXCEPTIONS).reverse();
  const logged = isObject(event.logentry) ? event.logentry : objectOrEmpty(event.message);
  const message = exceptions[0]?.value ?? logged.formatted ?? logged.message ?? event.message;

  const attributes = toAttributes({ 'sentry.op': 'error', 'sentry.kind': 'internal' });
  setAttribute(attributes, 'sentry.status.message', cut(message, MAX_MESSAGE_LENGTH));
  setAttribute(attributes, 'error.type', cut(exceptions[0]?.type, MAX_LINE_LENGTH));
  return {
    trace_id: readTraceId(traceOf(event).trace_id, 'contexts.trace.trace_id'),
    // The same for an event that is sent again, which is then a duplicate.
    span_id: createHash('sha256')
      .update(textOf(event.event_id) || JSON.stringify(event))
      .digest('hex')
      .slice(0, 16),
    parent_span_id: usableId(traceOf(event).span_id),
    name: 'exception',
    status: 'error',
    is_segment: false,
    start_timestamp: time,
    end_timestamp: time,
    attributes,
    events: (exceptions.length > 0 ? exceptions : [{ value: message }]).map((exception) => ({
      name: 'exception',
      timestamp: time,
      attributes: describe(exception),
    })),
  };
}

function traceOf(event: JsonObject): JsonObject {
  return objectOrEmpty(objectOrEmpty(event.contexts).trace);
}

/** Causes come first. Older SDKs send the bare list. */
function exceptionsOf({ exception }: JsonObject): JsonObject[] {
  const values = isObject(exception) ? exception.values : exception;
  return Array.isArray(values) ? values.filter(isObject) : [];
}

/** In the terms of OpenTelemetry's conventions. */
function describe({ type, value, stacktrace }: JsonObject): Attributes {
  const { frames } = objectOrEmpty(stacktrace);
  const lines = Array.isArray(frames) ? frames.filter(isObject).slice(-MAX_FRAMES).reverse().map(describeFrame) : [];
  const attributes: Attributes = {};
  setAttribute(attributes, 'exception.type', cut(type, MAX_LINE_LENGTH));
  setAttribute(attributes, 'exception.message', cut(value, MAX_MESSAGE_LENGTH));
  setAttribute(attributes, 'exception.stacktrace', lines.join('\n') || undefined);
  return attributes;
}

function describeFrame(frame: JsonObject): string | undefined {
  const numbers = [frame.lineno, frame.colno].filter((number) => typeof number === 'number');
  const place = [textOf(frame.filename ?? frame.abs_path ?? frame.module), ...numbers].join(':');
  return cut(`at ${textOf(frame.function) || '?'} (${place})`, MAX_LINE_LENGTH);
}

function cut(value: unknown, length: number): string | undefined {
  const text = textOf(value);
  return text.length > length ? `${text.slice(0, length).toWellFormed()}…` : text || undefined;
}
