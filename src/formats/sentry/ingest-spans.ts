import type { Span } from '../../types.js';
import { SEGMENT_ID_ATTRIBUTE, segmentIdIn } from './attributes.js';
import { isProjectId, readId, readOptionalId, readTraceId } from '../ids.js';
import { type JsonObject, mustBe, parseObject, parseObjectExactly, WideNumber } from '../json/values.js';
import { readTime, refuseSmallerUnit, secondsOf } from './time.js';

const SUBJECT = 'The span';
const REQUIRED_FIELDS = [
  ...['organization_id', 'project_id', 'trace_id', 'span_id', 'name', 'status'],
  ...['start_timestamp', 'end_timestamp', 'received', 'retention_days'],
];

/**
 * Reads one message of Sentry's `ingest-spans` topic, in the current form or that of May 2025.
 * The span's payload is the message itself, untouched.
 *
 * @throws InvalidInputError naming the field at fault
 */
export function readIngestSpan(message: Uint8Array | string): Span {
  return toSpan(parseIngestSpan(message), message);
}

export function parseIngestSpan(message: Uint8Array | string): JsonObject {
  const fields = parseObject(message, SUBJECT);
  const isProjectRounded = typeof fields.project_id === 'number' && fields.project_id > Number.MAX_SAFE_INTEGER;
  return isProjectRounded ? parseObjectExactly(message, SUBJECT) : fields;
}

/** The fields that Sentry's schema requires and a message lacks. Of these, only a name may be null. */
export function missingFields(fields: JsonObject): string[] {
  return REQUIRED_FIELDS.filter((field) => (field === 'name' ? fields.name === undefined : fields[field] == null));
}

/** Takes what the buffer needs from the fields of an `ingest-spans` message. */
export function toSpan(fields: JsonObject, payload: Uint8Array | string, keepsUnended = false): Span {
  const parentSpanId = readOptionalId(fields.parent_span_id, 'parent_span_id');
  const endField = fields.end_timestamp_precise == null ? 'end_timestamp' : 'end_timestamp_precise';
  const startField = fields.start_timestamp_precise == null ? 'start_timestamp' : 'start_timestamp_precise';
  refuseSmallerUnit(secondsOf(fields[startField]), startField);
  return {
    traceId: readTraceId(fields.trace_id, 'trace_id'),
    spanId: readId(fields.span_id, 'span_id'),
    projectId: readProjectId(fields.project_id),
    parentSpanId,
    segmentId:
      readOptionalId(segmentIdIn(fields.attributes), SEGMENT_ID_ATTRIBUTE) ??
      readOptionalId(fields.segment_id, 'segment_id'),
    isSegmentSpan: fields.is_segment === true || fields.is_remote === true || parentSpanId === null,
    endTimestampPrecise: keepsUnended && fields[endField] == null ? NaN : readTime(fields[endField], endField),
    payload,
  };
}

function readProjectId(value: unknown): string | number {
  if (isProjectId(value)) return value;
  if (value instanceof WideNumber && value.isInteger) return value.text;
  throw mustBe('project_id', 'a whole number or a name', value);
}
