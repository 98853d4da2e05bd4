// Tells formats apart by content. Nothing here throws: the reader of the format says what is wrong with an input.
import { byteOrderMarkLength, endOfLine, isWhitespace, NEWLINE, skipWhitespace, toBuffer } from './bytes.js';
import { describeKeys, foreignRefusal } from './foreign.js';
import { isObject, type JsonObject, parseObject } from './json/values.js';
import { findOtherSignal, findResourceSpans } from './otlp/json-shapes.js';

/** `json` is any sequence of JSON records; `detectRecord` tells the format of each. */
export type FileFormat = 'envelope' | 'otlp-protobuf' | 'json';

/** `foreign` is a format that is known but not read. */
export type RecordFormat =
  'ingest-spans' | 'otlp-json' | 'buffered-segments' | 'envelope-header' | 'envelope-item' | 'foreign';

/** How much of a file `detectFormat` should get, unless the file is shorter. */
export const DETECTION_BYTES = 64 * 1024;

const RECORD = 'The record';
const SPAN_KEYS = ['span_id', 'trace_id', 'project_id'];
const KEYS_OF_NO_HEADER = ['project_id', 'spans', 'end_timestamp', 'end_timestamp_precise'];
const ENVELOPE_HEADER_KEYS = ['event_id', 'sent_at', 'dsn', 'sdk', 'trace'];
/** The tags of the three fields of a `ResourceSpans`. */
const RESOURCE_SPANS_TAGS: readonly unknown[] = [0x0a, 0x12, 0x1a];

/** Tells the format of one parsed JSON record, or `undefined` when it looks like none. */
export function detectRecord(record: unknown): RecordFormat | undefined {
  if (!isObject(record)) return undefined;
  if (record.span_id !== undefined && record.project_id !== undefined) return 'ingest-spans';
  if (findResourceSpans(record) ?? findOtherSignal(record)) return 'otlp-json';
  if (foreignRefusal(record, RECORD) !== undefined) return 'foreign';
  // The header of an attachment may name the span that it belongs to.
  if (typeof record.type === 'string' && !hasAny(record, KEYS_OF_NO_HEADER)) return 'envelope-item';
  if (record.span_id !== undefined) return 'ingest-spans';
  if (Array.isArray(record.spans) && record.contexts === undefined) return 'buffered-segments';
  if (hasAny(record, SPAN_KEYS)) return 'ingest-spans';
  if (typeof record.type === 'string') return 'envelope-item';
  return hasAny(record, ENVELOPE_HEADER_KEYS) || Object.keys(record).length === 0 ? 'envelope-header' : undefined;
}

/** Says why a record of a foreign format, or of none, is not read. */
export function refusalOf(record: JsonObject): string {
  const unknown = `${RECORD} is not a span, an OTLP request or part of a Sentry envelope: ${describeKeys(record)}`;
  return foreignRefusal(record, RECORD) ?? unknown;
}

/** Tells the format of a file from its first bytes, after any decompression and decoding of UTF-16. */
export function detectFormat(head: Uint8Array): FileFormat {
  const bytes = toBuffer(head);
  if (startsEnvelope(bytes)) return 'envelope';
  return startsOtlpProtobuf(bytes) ? 'otlp-protobuf' : 'json';
}

function startsEnvelope(bytes: Buffer): boolean {
  const headerStart = skipWhitespace(bytes, byteOrderMarkLength(bytes));
  const header = objectOnLine(bytes, headerStart);
  const format = detectRecord(header);
  if (header === undefined || (format !== 'envelope-header' && format !== undefined)) return false;

  const itemStart = skipWhitespace(bytes, endOfLine(bytes, headerStart));
  if (itemStart >= bytes.length) return format === 'envelope-header';
  const item = objectOnLine(bytes, itemStart);
  // A header that is clearly one is enough for an envelope whose first item is damaged.
  return item === undefined ? hasAny(header, ENVELOPE_HEADER_KEYS) : detectRecord(item) === 'envelope-item';
}

function startsOtlpProtobuf(bytes: Buffer): boolean {
  if (bytes[0] !== NEWLINE) return false;
  let lengthEnd = 1;
  while ((bytes[lengthEnd] ?? 0) >= 0x80) lengthEnd++;
  if (bytes[1] !== 0 && !RESOURCE_SPANS_TAGS.includes(bytes[lengthEnd + 1])) return false;
  // The first tag is also a newline, so JSON after a blank line gets this far. It has no other control characters.
  return bytes.subarray(0, 512).some((byte) => byte < 0x20 && !isWhitespace(byte));
}

function objectOnLine(bytes: Buffer, start: number): JsonObject | undefined {
  try {
    return parseObject(bytes.toString('utf8', start, endOfLine(bytes, start)), 'The line');
  } catch {
    return undefined;
  }
}

function hasAny(record: JsonObject, keys: readonly string[]): boolean {
  return keys.some((key) => record[key] !== undefined);
}
