// The framing of a Sentry envelope: a header line, then items, each a header line and a payload.
import { InvalidInputError } from '../../errors.js';
import { byteOrderMarkLength, endOfLine, skipWhitespace } from '../bytes.js';
import type { InputProblems } from '../input-problems.js';
import { toMendedText } from '../json/mended-text.js';
import { mustBe, parseObject } from '../json/values.js';
import { LimitError, MAX_ENVELOPE_ITEMS } from '../limits.js';

export interface EnvelopeItem {
  /** Such as `event`, `attachment` or `profile`. */
  type: string;
  header: Record<string, unknown>;
  /** A view of the envelope's bytes, not a copy. */
  payload: Buffer;
}

export function readEnvelopeHeader(
  bytes: Buffer,
  problems?: InputProblems,
): { header: Record<string, unknown>; end: number } {
  const start = skipWhitespace(bytes, byteOrderMarkLength(bytes));
  if (start >= bytes.length) throw new InvalidInputError('The envelope is empty: it needs at least a header line');
  const end = endOfLine(bytes, start);
  return { header: parseHeader(bytes.subarray(start, end), problems, "The envelope's header"), end };
}

export function* readEnvelopeItems(bytes: Buffer, from: number, problems?: InputProblems): Generator<EnvelopeItem> {
  let at = skipWhitespace(bytes, from);
  for (let number = 1; at < bytes.length; number++) {
    if (number > MAX_ENVELOPE_ITEMS) throw new LimitError(`The envelope has more than ${MAX_ENVELOPE_ITEMS} items`);
    const headerEnd = endOfLine(bytes, at);
    const header = parseHeader(bytes.subarray(at, headerEnd), problems, `The header of item ${number}`);
    const { type, length } = header;
    if (typeof type !== 'string') throw mustBe(`The type of item ${number}`, 'a string', type);

    const start = Math.min(headerEnd + 1, bytes.length);
    const end = length == null ? endOfLine(bytes, start) : endByLength(bytes, start, length, number);
    const hasCrlf = length == null && bytes[headerEnd - 1] === 0x0d && bytes[end - 1] === 0x0d;
    yield { type, header, payload: bytes.subarray(start, hasCrlf ? end - 1 : end) };
    at = skipWhitespace(bytes, end);
  }
}

function parseHeader(line: Buffer, problems: InputProblems | undefined, subject: string): Record<string, unknown> {
  return parseObject(toMendedText(line, subject, problems), subject);
}

function endByLength(bytes: Buffer, start: number, length: unknown, number: number): number {
  if (typeof length !== 'number' || !Number.isInteger(length) || length < 0) {
    throw mustBe(`The length of item ${number}`, 'a whole number of bytes', length);
  }
  const end = start + length;
  if (end > bytes.length) {
    throw new InvalidInputError(`Item ${number} is cut short: it has ${bytes.length - start} of its ${length} bytes`);
  }
  if (skipWhitespace(bytes, end) < endOfLine(bytes, end)) {
    throw new InvalidInputError(`Item ${number} goes on after the ${length} bytes that its header gives as its length`);
  }
  return end;
}
