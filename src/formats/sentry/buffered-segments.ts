import { InvalidOptionError } from '../../errors.js';
import type { Segment } from '../../types.js';
import { ByteWriter } from '../../bytes/byte-writer.js';
import { writeProjectId } from '../ids.js';
import { isRootOf, projectOf } from '../placement.js';
import { type IngestFields, ingestFieldsOf } from './ingest-fields.js';
import { SpanWriter } from './span-writer.js';

/** Guesses at the room that is needed beyond the payloads. */
const HEADER_BYTES = 256;
const ADDED_BYTES_PER_SPAN = 96;

const DEFAULT_INGEST = ingestFieldsOf({});

/**
 * Writes a segment as one message of Sentry's `buffered-segments` topic: one line of JSON, without a newline.
 *
 * Each payload gets its `is_segment` and segment id by an edit of its text, so every other value stays as it was
 * written. An OTLP payload is converted. Any other that is not a JSON object is carried in `payload_base64`, so no
 * segment makes this throw.
 */
export function writeBufferedSegment(segment: Segment): Buffer {
  return writeSegmentWith(segment, DEFAULT_INGEST);
}

/** The same, with the fields that an OTLP payload gets when it is converted. */
export function writeSegmentWith(segment: Segment, ingest: IngestFields): Buffer {
  const out = new ByteWriter(roomFor(segment));
  const writer = new SpanWriter(segment, out, ingest);
  writeMessage(out, writeHeader(segment), segment.spans.length, (index) => writer.write(index));
  return out.written();
}

/**
 * Writes a segment as messages of at most `maxBytes`. One that fits is written as by `writeBufferedSegment`.
 * Otherwise each message also has `part` (from 1) and `parts`; `has_root_span` is true in the one that holds the
 * root, and `dropped_spans` is counted in the first. A span too large for any message gets one of its own, which is
 * over the limit.
 */
export function splitBufferedSegment(segment: Segment, maxBytes: number): Buffer[] {
  if (!(maxBytes > 0)) throw new InvalidOptionError('maxBytes', 'must be a positive number');
  return splitRemainder(segment, maxBytes, 0);
}

/** Splits the spans that are left of a segment of which `sentParts` parts have gone out, and numbers on from there. */
export function splitRemainder(segment: Segment, maxBytes: number, sentParts: number): Buffer[] {
  const whole = new ByteWriter(roomFor(segment));
  const writer = new SpanWriter(segment, whole, DEFAULT_INGEST);
  const spans: Buffer[] = [];
  writeMessage(whole, writeHeader(segment), segment.spans.length, (index) => {
    const start = whole.length;
    writer.write(index);
    spans.push(whole.written(start));
  });
  if (sentParts === 0 && (whole.length <= maxBytes || spans.length <= 1)) return [whole.written()];

  const projectId = projectOf(segment);
  const writePart = (facts: Partial<Segment>, part: number, parts: number, held: Buffer[]): Buffer => {
    const out = new ByteWriter(held.reduce((bytes, span) => bytes + span.length + 1, HEADER_BYTES));
    const header = `${writeHeader({ ...segment, projectId, ...facts })},"part":${sentParts + part},"parts":${sentParts + parts}`;
    writeMessage(out, header, held.length, (index) => out.copy(held[index]!));
    return out.written();
  };
  const widestFrame = writePart({ hasRootSpan: false }, spans.length, spans.length, []);
  const starts = startsOfParts(spans, maxBytes - widestFrame.length);
  return starts.map((start, index) => {
    const end = starts[index + 1];
    const hasRootSpan = segment.spans.slice(start, end).some((span) => isRootOf(segment, span));
    const droppedSpans = index === 0 ? segment.droppedSpans : 0;
    return writePart({ hasRootSpan, droppedSpans }, index + 1, starts.length, spans.slice(start, end));
  });
}

function startsOfParts(spans: readonly Buffer[], roomBytes: number): number[] {
  const starts = [0];
  let usedBytes = -','.length;
  spans.forEach(({ length: bytes }, index) => {
    usedBytes += ','.length + bytes;
    if (index === 0 || usedBytes <= roomBytes) return;
    starts.push(index);
    usedBytes = bytes;
  });
  return starts;
}

function roomFor({ spans }: Segment): number {
  return spans.reduce((bytes, { payload }) => bytes + payload.length + ADDED_BYTES_PER_SPAN, HEADER_BYTES);
}

function writeMessage(out: ByteWriter, header: string, spanCount: number, writeSpan: (index: number) => void): void {
  out.text(`{${header},"spans":[`);
  for (let index = 0; index < spanCount; index++) {
    if (index > 0) out.text(',');
    writeSpan(index);
  }
  out.text(']}');
}

function writeHeader(segment: Segment): string {
  const { traceId, segmentId, hasRootSpan, droppedSpans } = segment;
  return (
    `"project_id":${writeProjectId(projectOf(segment))},"trace_id":${JSON.stringify(traceId)}` +
    `,"segment_id":${JSON.stringify(segmentId)},"has_root_span":${hasRootSpan},"dropped_spans":${droppedSpans}`
  );
}
