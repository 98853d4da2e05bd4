// Formats of traces that are known but not read, so that a refusal can name them.
import { InvalidInputError, quote } from '../errors.js';
import { isObject, type JsonObject, parseObject } from './json/values.js';

interface ForeignFormat {
  name: string;
  matches: (record: JsonObject) => boolean;
  advice: string;
}

const MAX_NAMED_KEYS = 6;
/** Enough for a licence in comments. */
export const YAML_HEAD_LENGTH = 4096;
const YAML_FILLER = /^\s*(?:#|%YAML|---|$)/;
const YAML_ENTRY = /^\s*(?:- +)?[a-z_][\w.]*:(?: |$)/;

const has = (record: unknown, ...keys: string[]): boolean =>
  isObject(record) && keys.every((key) => record[key] !== undefined);
const firstOf = (list: unknown): unknown => (Array.isArray(list) ? list[0] : undefined);
const throughCollector = (receiver: string): string =>
  `Convert it to OTLP, as the OpenTelemetry Collector's ${receiver} receiver does.`;
const USE_OTLP_EXPORTER = 'Use an OTLP exporter instead.';

const FORMATS: ForeignFormat[] = [
  {
    name: "Zipkin's JSON",
    matches: (record) => has(record, 'traceId', 'id'),
    advice: throughCollector('zipkin'),
  },
  {
    name: "Jaeger's own JSON",
    matches: (record) =>
      has(firstOf(record.data), 'traceID') || has(record, 'traceID', 'spans') || has(record, 'spanID', 'operationName'),
    advice: "Fetch the trace from Jaeger's /api/v3/traces, which gives OTLP.",
  },
  {
    name: "a result of Tempo's search",
    matches: (record) => has(firstOf(record.traces), 'traceID'),
    advice: 'Fetch each trace by its id.',
  },
  {
    name: "AWS X-Ray's JSON",
    matches: (record) => has(record, 'trace_id', 'id', 'start_time') || has(firstOf(record.Traces), 'Segments'),
    advice: throughCollector('awsxray'),
  },
  {
    name: "Datadog's JSON",
    matches: (record) => has(record, 'span_id', 'resource', 'start', 'duration') && !has(record, 'project_id'),
    advice: throughCollector('datadog'),
  },
  {
    name: "the output of OpenTelemetry's console exporter for Python",
    matches: (record) => has(record.context, 'trace_id', 'span_id') && has(record, 'start_time'),
    advice: USE_OTLP_EXPORTER,
  },
  {
    name: "the output of OpenTelemetry's stdout exporter for Go",
    matches: (record) => has(record.SpanContext, 'TraceID', 'SpanID'),
    advice: USE_OTLP_EXPORTER,
  },
  {
    name: 'a part of OTLP without its resource',
    matches: (record) => has(record, 'traceId', 'spanId') || has(firstOf(record.spans), 'traceId', 'spanId'),
    advice: 'Put the spans in a request, under resourceSpans and scopeSpans.',
  },
];

/** Names the format of a record, if it is one of these, and says what to do. */
export function foreignRefusal(record: JsonObject, subject: string): string | undefined {
  const format = FORMATS.find(({ matches }) => matches(record));
  return format && `${subject} is ${format.name}, which is not read. ${format.advice}`;
}

/** Refuses the start of a text that is YAML, as the Collector's test data is. */
export function yamlRefusal(head: string, subject: string): string | undefined {
  const [first = '', second = ''] = head.split(/[\r\n]+/).filter((line) => !YAML_FILLER.test(line));
  if (!YAML_ENTRY.test(first) || !YAML_ENTRY.test(second)) return undefined;
  return `${subject} is YAML, which is not read. Convert it to JSON, as "yq -o json" does.`;
}

/** Refuses YAML, and what Zipkin and Datadog send: a list of spans, or of lists of them. */
export function refuseForeignText(text: string, subject: string): void {
  const yaml = text.startsWith('{') ? undefined : yamlRefusal(text.slice(0, YAML_HEAD_LENGTH), subject);
  if (yaml !== undefined) throw new InvalidInputError(yaml);
  if (!/^\s*\[/.test(text)) return;
  let first: unknown;
  try {
    first = firstOf(parseObject(`{"list":${text}}`, subject).list);
  } catch {
    // The reader says what is wrong with the text as it was sent.
    return;
  }
  const record = firstOf(first) ?? first;
  const refusal = isObject(record) ? foreignRefusal(record, subject) : undefined;
  if (refusal !== undefined) throw new InvalidInputError(refusal);
}

export function describeKeys(record: JsonObject): string {
  const keys = Object.keys(record);
  if (keys.length === 0) return 'it has no keys';
  const named = keys.slice(0, MAX_NAMED_KEYS).map((key) => quote(key.slice(0, 40)));
  const more = keys.length > named.length ? ` and ${keys.length - named.length} more` : '';
  return `${keys.length === 1 ? 'its only key is' : 'its keys are'} ${named.join(', ')}${more}`;
}
