import { DETECTION_BYTES, detectFormat } from '../formats/detect.js';
import { readOtlpProtobuf } from '../formats/otlp/read.js';
import type { Cursor } from './cursor.js';
import { badEntry, type Entry, type InputOptions, readEntry, tooLarge } from './entry.js';
import { LENGTH_PREFIX_BYTES } from './unframe.js';

/** A request is nothing but a repeated field 1, so it can be read one `ResourceSpans` at a time. */
const RESOURCE_SPANS_TAG = 0x0a;
const MAX_VARINT_BYTES = 5;

export async function startsProtobuf(cursor: Cursor): Promise<boolean> {
  await cursor.fill(1);
  const start = startsLengthPrefix(cursor) ? LENGTH_PREFIX_BYTES : 0;
  await cursor.fill(start + 1);
  if (cursor.bytes[start] !== RESOURCE_SPANS_TAG) return false;
  await cursor.fill(DETECTION_BYTES);
  return detectFormat(cursor.bytes.subarray(start, DETECTION_BYTES)) === 'otlp-protobuf';
}

/** Reads any number of OTLP requests in a row, with or without length prefixes. */
export async function* readProtobufInput(cursor: Cursor, options: InputOptions): AsyncGenerator<Entry> {
  const { projectId, payload, keepsUnended } = options;
  const readerOptions = { projectOf: () => projectId, payload, keepsUnended };
  const hasPrefixes = startsLengthPrefix(cursor);
  while (await cursor.fill(1)) {
    const place = `byte ${cursor.offset}` as const;
    if (hasPrefixes && startsLengthPrefix(cursor) && (await cursor.fill(LENGTH_PREFIX_BYTES + 1))) {
      cursor.take(LENGTH_PREFIX_BYTES);
      continue;
    }
    await cursor.fill(1 + MAX_VARINT_BYTES);
    const length = lengthOfField(cursor.bytes);
    if (length === undefined) {
      // Protobuf has no marks by which to find the next record.
      yield badEntry(place, 'The data is not an OTLP trace request from here on; the rest is skipped');
      return;
    } else if (length > options.maxRecordBytes) {
      yield badEntry(place, tooLarge(options.maxRecordBytes));
      await cursor.skip(length);
    } else if (await cursor.fill(length)) {
      yield readEntry(place, () => readOtlpProtobuf(cursor.take(length), readerOptions));
    } else {
      yield badEntry(place, `The record is cut short: it has ${cursor.bytes.length} of its ${length} bytes`);
      return;
    }
  }
}

/** A prefix that began with the tag would announce 160 MiB or more. */
function startsLengthPrefix({ bytes }: Cursor): boolean {
  return bytes.length > 0 && bytes[0]! < RESOURCE_SPANS_TAG;
}

/** The length of a `ResourceSpans` field, with its tag and its own length. */
function lengthOfField(bytes: Buffer): number | undefined {
  if (bytes[0] !== RESOURCE_SPANS_TAG) return undefined;
  let length = 0;
  for (const [index, byte] of bytes.subarray(1, 1 + MAX_VARINT_BYTES).entries()) {
    length += (byte & 0x7f) * 128 ** index;
    if (byte < 0x80) return index + 2 + length;
  }
  return undefined;
}
