import { formatBytes } from '../counts.js';
import { InvalidInputError } from '../errors.js';
import type { OtlpPayload } from '../formats/otlp/read.js';
import type { ReadResult } from '../formats/read-result.js';
import type { EnvelopeOptions } from '../formats/sentry/envelope.js';
import type { Span } from '../types.js';

export interface InputOptions extends Pick<EnvelopeOptions, 'projectNames' | 'errorsAsSpans'> {
  maxRecordBytes: number;
  /** @internal As for the readers. */
  keepsUnended?: boolean | undefined;
  /** Replaces the project that an envelope's DSN or an OTLP resource names. */
  projectId?: string | number | undefined;
  /** What the payload of an OTLP span is. Default `sentry`. */
  payload?: OtlpPayload | undefined;
}

/** What one record of a file gave. */
export interface Entry {
  /** The record's first line or, in a binary file, its byte offset. Undefined for the file as a whole. */
  place: number | `byte ${number}` | undefined;
  spans: Span[];
  /** One for each bad span, or one for the whole record. */
  problems: string[];
  /** The problem was told of an earlier record, and is likely that of every record in the file. */
  isRepeat?: boolean;
  /** What a sound record held in place of spans, such as `OTLP logs`. */
  other?: string | undefined;
  /** A line of a program's log, between those of its exporter. */
  isLogLine?: boolean;
  droppedParts?: ReadResult['droppedParts'];
  hasReplacedText?: boolean | undefined;
}

export function badEntry(place: Entry['place'], problem: string): Entry {
  return { place, spans: [], problems: [problem] };
}

export function otherEntry(place: Entry['place'], other: string): Entry {
  return { place, spans: [], problems: [], other };
}

/** Runs a reader on one record, and turns its refusal into a problem. */
export function readEntry(place: Entry['place'], read: () => ReadResult): Entry {
  try {
    const { spans, rejected, droppedParts, hasReplacedText, otherSignal } = read();
    const isAlone = spans.length + rejected.length === 1;
    const problems = rejected.map(({ index, message }) => (isAlone ? message : `Span ${index + 1}: ${message}`));
    return { place, spans, problems, droppedParts, hasReplacedText, other: otherSignal && `OTLP ${otherSignal}` };
  } catch (error) {
    if (error instanceof InvalidInputError) return badEntry(place, error.message);
    throw error;
  }
}

export function tooLarge(maxRecordBytes: number): string {
  return `The record is larger than ${formatBytes(maxRecordBytes)}; raise maxRecordBytes to read it`;
}
