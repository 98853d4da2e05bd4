import { checkInteger, checkObject, checkOptionalFunction } from '../buffer/checks.js';
import { InvalidOptionError } from '../errors.js';
import { toBuffer } from '../formats/bytes.js';
import { isProjectId } from '../formats/ids.js';
import { readOtlpProtobuf } from '../formats/otlp/read.js';
import { checkProjectNames } from '../formats/sentry/service.js';
import type { Span } from '../types.js';
import { Cursor } from './cursor.js';
import { decode } from './decode.js';
import { badEntry, type Entry, type InputOptions } from './entry.js';
import { FileReport } from './file-report.js';
import { readJsonInput } from './json-input.js';
import { readProtobufInput, startsProtobuf } from './protobuf-input.js';
import { readFile } from './read-file.js';

export interface SpanFileOptions extends Omit<InputOptions, 'maxRecordBytes'> {
  /** A larger record is rejected. Default 32 MiB. */
  maxRecordBytes?: number | undefined;
  /** What messages call the file. Defaults to its path, or `<stream>`. */
  name?: string | undefined;
  /** Hears, once a file, of what was mended or passed over without being rejected. Default `console.warn`. */
  onWarning?: ((message: string) => void) | undefined;
}

/** What one record of a file gave: a line of JSON, an envelope's item or an OTLP resource. */
export interface SpanFileRecord {
  /** Such as `spans.jsonl:17` or `traces.bin, byte 96`. Only the name, for a fault of the whole file. */
  place: string;
  spans: Span[];
  /** Why spans were rejected: one message for each, or one for a record too broken to tell its spans. */
  problems: string[];
  /** The record was refused for its format, as an earlier one was in the same words. */
  isRepeat: boolean;
  /** How many faulty attributes, links and the like were left out of `spans`. */
  droppedFields: number;
  /** What a sound record held in place of spans, such as `OTLP logs`. */
  other: string | undefined;
}

export const DEFAULT_MAX_RECORD_BYTES = 32 * 1024 * 1024;
const BINARY_SNIFF_BYTES = 16;

/**
 * Streams the spans of a file or a stream, whose format, compression and encoding are told by content. Bad content is
 * yielded as `problems`, and reading goes on after it. Leaving the loop closes the source.
 *
 * @throws InvalidInputError when the file cannot be read, or a stream's own error, after the records that came before
 */
export async function* readSpanFile(
  source: string | URL | AsyncIterable<Uint8Array | string>,
  options: SpanFileOptions = {},
): AsyncGenerator<SpanFileRecord, void> {
  const inputOptions = checkOptions(options);
  const isPath = typeof source === 'string' || source instanceof URL;
  if (!isPath && typeof source?.[Symbol.asyncIterator] !== 'function') {
    throw new InvalidOptionError(
      'source',
      'must be a path or a stream. For bytes in memory, give Readable.from(bytes).',
    );
  }
  const { name = isPath ? String(source) : '<stream>', onWarning = console.warn } = options;
  const report = new FileReport(name, onWarning);

  let failure: { error: unknown } | undefined;
  const chunks = (async function* (): AsyncGenerator<Buffer, void> {
    try {
      for await (const chunk of isPath ? readFile(source) : source) yield toBuffer(chunk);
    } catch (error) {
      failure = { error };
    }
  })();
  try {
    for await (const entry of readEntries(chunks, inputOptions)) {
      const { spans, problems, isRepeat = false, droppedParts, isLogLine } = entry;
      const other = isLogLine ? 'a line of a log' : entry.other;
      yield { place: report.add(entry), spans, problems, isRepeat, droppedFields: droppedParts?.count ?? 0, other };
    }
    if (failure) throw failure.error;
    report.end();
  } finally {
    await chunks.return();
  }
}

async function* readEntries(source: AsyncIterable<Buffer>, options: InputOptions): AsyncGenerator<Entry> {
  let hasReplacedText = false;
  const cursor = new Cursor(decode(source, () => (hasReplacedText = true)));
  if (await startsProtobuf(cursor)) {
    yield* readProtobufInput(cursor, options);
  } else if ((await cursor.fill(BINARY_SNIFF_BYTES)) && cursor.bytes.subarray(0, BINARY_SNIFF_BYTES).includes(0)) {
    yield badEntry(undefined, 'The file is binary, and not an OTLP trace request');
  } else {
    yield* readJsonInput(cursor, options);
  }
  if (hasReplacedText) yield { place: undefined, spans: [], problems: [], hasReplacedText };
  if (cursor.failure) yield badEntry(undefined, cursor.failure);
}

function checkOptions(options: SpanFileOptions): InputOptions {
  checkObject('options', options);
  const { maxRecordBytes = DEFAULT_MAX_RECORD_BYTES, projectId, payload, onWarning } = options;
  checkOptionalFunction('onWarning', onWarning);
  if (projectId !== undefined && !isProjectId(projectId)) {
    throw new InvalidOptionError('projectId', 'must be a whole number or a name');
  }
  checkProjectNames(options.projectNames);
  // The reader checks its own option. Empty input makes it do so now, whatever the file holds.
  readOtlpProtobuf(new Uint8Array(), { payload });
  return { ...options, maxRecordBytes: checkInteger('maxRecordBytes', maxRecordBytes, 1) };
}
