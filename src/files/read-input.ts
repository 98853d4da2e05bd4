import { Cursor } from './cursor.js';
import { decode } from './decode.js';
import { badEntry, type Entry, type InputOptions } from './entry.js';
import { readJsonInput } from './json-input.js';
import { readProtobufInput, startsProtobuf } from './protobuf-input.js';

const BINARY_SNIFF_BYTES = 16;

/** Reads the spans of one file, whatever its format. Bad input is yielded as problems and never thrown. */
export async function* readInput(source: AsyncIterable<Buffer>, options: InputOptions): AsyncGenerator<Entry> {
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
