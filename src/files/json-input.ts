import { isUtf8 } from 'node:buffer';
import { InvalidInputError, quote } from '../errors.js';
import { toBuffer } from '../formats/bytes.js';
import { detectRecord, type RecordFormat, refusalOf } from '../formats/detect.js';
import { withAttributes } from '../formats/enrich/add-attributes.js';
import { readEnvelope } from '../formats/sentry/envelope.js';
import { parseIngestSpan, readIngestSpan, toSpan } from '../formats/sentry/ingest-spans.js';
import { listOf, parseObjectAsWritten, stringifyJson } from '../formats/json/values.js';
import { readOtlpJson } from '../formats/otlp/read.js';
import type { ReadResult } from '../formats/read-result.js';
import { projectNameIn, type ProjectNames, RESOURCE_SERVICE_NAME, SERVICE_NAME } from '../formats/sentry/service.js';
import { viewSpan } from '../formats/view.js';
import type { Span } from '../types.js';
import type { Cursor } from './cursor.js';
import { badEntry, type Entry, type InputOptions, otherEntry, readEntry } from './entry.js';
import { type JsonRecord, JsonSplitter } from './json-splitter.js';

interface DetectedRecord extends JsonRecord {
  format: RecordFormat | undefined;
}

const MAX_TYPE_LENGTH = 40;
const NOT_A_SPAN = 'The record is not a span, an OTLP request or part of a Sentry envelope: it has no span_id';

/**
 * Reads every format that is made of JSON records, telling each record's format by its keys. Envelopes are read item
 * by item, so a file can hold any number of them and an attachment is never held in memory.
 */
export async function* readJsonInput(cursor: Cursor, options: InputOptions): AsyncGenerator<Entry> {
  const splitter = new JsonSplitter(cursor, options.maxRecordBytes);
  const next = async (): Promise<DetectedRecord | Entry | undefined> => detect(await splitter.next());
  let amongSpans = false;
  let lastRefusal: string | undefined;

  function refuse({ line, fields }: DetectedRecord): Entry {
    const refusal = refusalOf(fields);
    const isRepeat = refusal === lastRefusal;
    lastRefusal = refusal;
    return { ...badEntry(line, refusal), isRepeat };
  }

  let record = await next();
  while (record) {
    if ('problems' in record) {
      yield record;
    } else if (record.format === 'foreign') {
      yield refuse(record);
    } else if (record.format === 'envelope-header' || record.format === undefined) {
      const header = record;
      let items = 0;
      for (record = await next(); isItemHeader(record); record = await next()) {
        items++;
        yield holdsSpans(record, options)
          ? readItem(header, record, await splitter.next(), options)
          : await skipItem(record, cursor);
      }
      // An envelope may be empty, but among spans the same record is a span that has lost its ids.
      amongSpans ||= formatOf(record) === 'ingest-spans';
      if (items > 0) continue;
      if (header.format === undefined) yield refuse(header);
      else if (amongSpans) yield badEntry(header.line, NOT_A_SPAN);
      else if (Object.keys(header.fields).length > 0) yield otherEntry(header.line, 'envelopes without items');
      continue;
    } else {
      const whole = record;
      amongSpans = whole.format === 'ingest-spans';
      const entry = readEntry(whole.line, () => readRecord(whole, options));
      yield whole.format === 'otlp-json' || entry.spans.length > 0 ? entry : { ...entry, other: 'empty segments' };
    }
    record = await next();
  }
}

function detect(record: JsonRecord | Entry | undefined): DetectedRecord | Entry | undefined {
  return record && 'fields' in record ? { ...record, format: detectRecord(record.fields) } : record;
}

function readRecord({ bytes, fields, format }: DetectedRecord, options: InputOptions): ReadResult {
  const { projectId, payload, projectNames, keepsUnended } = options;
  switch (format) {
    case 'ingest-spans': {
      // Only what parsing may have changed, a wide project id or bytes that are not UTF-8, needs the reader.
      const isExact = Number.isSafeInteger(fields.project_id) && isUtf8(bytes);
      const span = toSpan(isExact ? fields : parseIngestSpan(bytes), bytes, keepsUnended);
      return { spans: [withProjectName(span, projectNames)], rejected: [] };
    }
    case 'otlp-json':
      return readOtlpJson(bytes, { projectOf: () => projectId, payload, keepsUnended });
    case 'buffered-segments':
      return readSegmentSpans(bytes, projectNames);
    default:
      throw new InvalidInputError('The record looks like an envelope item, but no envelope header comes before it');
  }
}

/** What `drain` and `replay` print can be replayed. */
function readSegmentSpans(bytes: Buffer, projectNames: ProjectNames | undefined): ReadResult {
  const result: ReadResult = { spans: [], rejected: [] };
  for (const [index, span] of listOf(parseObjectAsWritten(bytes, 'The segment').spans, 'spans').entries()) {
    try {
      result.spans.push(withProjectName(readIngestSpan(stringifyJson(span)), projectNames));
    } catch (error) {
      if (!(error instanceof InvalidInputError)) throw error;
      result.rejected.push({ index, message: error.message });
    }
  }
  return result;
}

/** A message is edited only when its project has a name, and it names no service itself. */
function withProjectName(span: Span, projectNames: ProjectNames | undefined): Span {
  const name = projectNameIn(projectNames, span.projectId);
  if (name === undefined) return span;
  const view = viewSpan(span);
  if ((view.attribute(RESOURCE_SERVICE_NAME) ?? view.attribute(SERVICE_NAME)) != null) return span;
  return { ...span, payload: withAttributes(toBuffer(span.payload), [[RESOURCE_SERVICE_NAME, name]]) };
}

function formatOf(record: DetectedRecord | Entry | undefined): RecordFormat | undefined {
  return record && 'format' in record ? record.format : undefined;
}

function isItemHeader(
  record: DetectedRecord | Entry | undefined,
): record is DetectedRecord & { format: 'envelope-item' } {
  return formatOf(record) === 'envelope-item';
}

function holdsSpans({ fields: { type } }: DetectedRecord, { errorsAsSpans = false }: InputOptions): boolean {
  return type === 'span' || type === 'transaction' || (errorsAsSpans && type === 'event');
}

/** The payload ends where its JSON does, not at the item's `length`, which an editor or a new encoding makes wrong. */
function readItem(
  header: DetectedRecord,
  item: DetectedRecord,
  payload: JsonRecord | Entry | undefined,
  { projectId, projectNames, errorsAsSpans, keepsUnended }: InputOptions,
): Entry {
  if (!payload) return badEntry(item.line, 'The item is cut short: it has no payload');
  if ('problems' in payload) return payload;
  const itemHeader = { ...item.fields, length: payload.bytes.length };
  const headers = Buffer.from(`${JSON.stringify(header.fields)}\n${JSON.stringify(itemHeader)}\n`);
  const entry = readEntry(payload.line, () =>
    readEnvelope(Buffer.concat([headers, payload.bytes]), { projectId, projectNames, errorsAsSpans, keepsUnended }),
  );
  // The reader saw an envelope of one item, so the line says more than its item number.
  const problems = entry.problems.map((problem) => problem.replace(/^Item 1: /, ''));
  const other = item.fields.type === 'event' ? itemsOf('event') : 'empty span items';
  return { ...entry, problems, other: entry.spans.length === 0 ? other : undefined };
}

async function skipItem({ line, fields: { type, length } }: DetectedRecord, cursor: Cursor): Promise<Entry> {
  await cursor.skipTo(/\n/);
  cursor.take(1);
  if (typeof length === 'number' && Number.isInteger(length) && length >= 0) {
    if (!(await cursor.skip(length))) return badEntry(line, `The item is cut short of its ${length} bytes`);
  } else {
    await cursor.skipTo(/\n/);
    if (length != null) return badEntry(line, "The item's length must be a whole number of bytes");
  }
  return otherEntry(line, itemsOf(String(type)));
}

function itemsOf(type: string): string {
  return `envelope items of type ${quote(type.slice(0, MAX_TYPE_LENGTH))}`;
}
