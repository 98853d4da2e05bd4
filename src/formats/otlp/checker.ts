// Back ends refuse a whole request for one bad length, id or string, so all that is passed on is checked here first.
import { isUtf8 } from 'node:buffer';
import type { InputProblems } from '../input-problems.js';
import { mustBe } from '../json/values.js';
import { viewOf, WORD_BYTES } from '../json/words.js';
import { MAX_NESTING_DEPTH, MAX_OBJECTS, tooDeep, tooManyObjects } from '../limits.js';
import { Fields, MAX_VARINT_BYTES } from '../protobuf/fields.js';
import { ProtobufWriter } from '../protobuf/writer.js';
import { type Field, KEY_VALUE, type MessageType, TYPES, VALUE } from './schema.js';

export const SUBJECT = 'The OTLP request';

/** How many messages lie above each kind in a request. */
export const DEPTHS = { request: 0, resourceSpans: 1, scopeSpans: 2, span: 3 };

const NOTHING = Buffer.alloc(0);

/** Is shown each sound field of a message, so that it needs no walk of its own. */
interface FieldReader {
  note(field: Fields): void;
}

/** Checks the messages of one request against the schema and the limits, and mends those that are at fault. */
export class Checker {
  readonly #problems: InputProblems;
  #mended: ProtobufWriter | undefined;
  #objects = 0;
  /** One for each depth. */
  readonly #walks: Fields[] = [];
  #viewed: Buffer = NOTHING;
  #view = viewOf(NOTHING);

  constructor(problems: InputProblems) {
    this.#problems = problems;
  }

  countObject(): void {
    if (++this.#objects > MAX_OBJECTS) throw tooManyObjects(SUBJECT);
  }

  /** Gives the same fields if they are sound, a mended copy if they can be mended, and otherwise the fault. */
  admit(type: MessageType, bytes: Buffer, start: number, end: number, depth: number): Fields | string {
    if (this.isSound(type, bytes, start, end, depth)) return new Fields(bytes, start, end);
    const out = (this.#mended ??= new ProtobufWriter());
    const from = out.length;
    return this.#mend(type, new Fields(bytes, start, end), out, depth) ?? new Fields(out.bytes, from, out.length);
  }

  /** The objects of a message that is not sound are left uncounted, for `admit` to count. */
  isSound(type: MessageType, bytes: Buffer, start: number, end: number, depth: number, reader?: FieldReader): boolean {
    if (depth > MAX_NESTING_DEPTH) throw tooDeep(SUBJECT);
    if (bytes !== this.#viewed) this.#view = viewOf((this.#viewed = bytes));
    const objects = this.#objects;
    const fields = (this.#walks[depth] ??= new Fields(bytes)).reset(bytes, start, end);
    let isSound = true;
    while (isSound && fields.next()) {
      const field = type.byNumber[fields.tag >>> 3];
      if (field === undefined) continue;
      isSound = this.#isSoundField(field, fields, depth);
      if (isSound) reader?.note(fields);
    }
    if (isSound && fields.fault === undefined) return true;
    this.#objects = objects;
    return false;
  }

  #isSoundField(field: Field, fields: Fields, depth: number): boolean {
    if (field.tag !== fields.tag) return false;
    const { bytes, start, end } = fields;
    if (field.type === undefined) {
      if (field.kind === 'id') return isId(field, fields);
      return field.kind !== 'text' || isAscii(this.#view, start, end) || isUtf8(fields.value());
    }
    this.countObject();
    if (field.type !== TYPES.keyValue || depth >= MAX_NESTING_DEPTH - 1 || !isPlainPair(fields, this.#view)) {
      return this.isSound(field.type, bytes, start, end, depth + 1);
    }
    this.countObject();
    return true;
  }

  #mend(type: MessageType, fields: Fields, out: ProtobufWriter, depth: number): string | undefined {
    if (depth > MAX_NESTING_DEPTH) throw tooDeep(SUBJECT);
    const start = out.length;
    let dropped: Field[] | undefined;
    while (fields.next()) {
      const field = type.byNumber[fields.tag >>> 3];
      const before = out.length;
      const fault = this.#mendField(field, fields, out, depth);
      if (field === undefined || fault === undefined) continue;
      if (field.isVital) return fault;
      out.length = before;
      this.#problems.dropField(describeDropped(type, field, fault));
      (dropped ??= []).push(field);
    }
    if (fields.fault !== undefined) return `The ${type.noun} is not valid protobuf: ${fields.fault}`;
    if (dropped) countDropped(dropped, out, start);
    return undefined;
  }

  #mendField(field: Field | undefined, fields: Fields, out: ProtobufWriter, depth: number): string | undefined {
    const { bytes, tag, tagStart, start, end } = fields;
    if (field && field.tag !== tag) return `${field.name} has the wire type ${tag & 7}, not ${field.tag & 7}`;
    if (field?.kind === 'id' && !isId(field, fields)) return wrongId(field, bytes.toString('hex', start, end)).message;
    if (field?.type) {
      this.countObject();
      const opened = out.open(tag);
      const fault = this.#mend(field.type, fields.inner(), out, depth + 1);
      out.close(opened);
      return fault;
    }
    if (field?.kind === 'text' && !isUtf8(fields.value())) {
      this.countObject();
      this.#problems.noteReplacedText();
      out.string(tag, fields.text());
    } else {
      out.copy(bytes, tagStart, end);
    }
    return undefined;
  }
}

export function wrongId({ name, idBytes }: Field, id: unknown): Error {
  return mustBe(name, `${idBytes} bytes (${idBytes * 2} hex digits)`, id);
}

export function describeDropped(owner: MessageType, field: Field, fault: string): string {
  const part = field.type ? `One ${field.type.noun}` : `The ${field.name}`;
  return `${part} of ${/^[aeiou]/.test(owner.noun) ? 'an' : 'a'} ${owner.noun} was dropped: ${fault}`;
}

/** Raises the dropped counts of the message that `out` holds from `start` on. Of a repeated number, the last holds. */
export function countDropped(dropped: readonly Field[], out: ProtobufWriter, start: number): void {
  for (const tag of new Set(dropped.map((field) => field.countTag))) {
    if (tag === undefined) continue;
    let count = 0;
    for (const fields = new Fields(out.bytes, start, out.length); fields.seek(tag);) count = fields.uint32();
    out.integer(tag, Math.min(count + dropped.filter((field) => field.countTag === tag).length, 0xffffffff));
  }
}

/**
 * Most attributes are a key with a text in ASCII, an integer or a boolean, each with a length of one byte. Outside an
 * integer, no byte of those has its top bit.
 */
function isPlainPair({ bytes, start, end }: Fields, view: DataView): boolean {
  const valueAt = start + 2 + bytes[start + 1]!;
  if (bytes[start] !== KEY_VALUE.key || !(valueAt + 4 <= end)) return false;
  if (bytes[valueAt] !== KEY_VALUE.value || bytes[valueAt + 1] !== end - valueAt - 2) return false;
  const tag = bytes[valueAt + 2];
  if (tag === VALUE.string) return bytes[valueAt + 3] === end - valueAt - 4 && isAscii(view, start, end);
  if (tag !== VALUE.int && tag !== VALUE.bool) return false;
  let last = valueAt + 3;
  while (last < end && bytes[last]! >= 0x80) last++;
  return last === end - 1 && end - (valueAt + 3) <= MAX_VARINT_BYTES && isAscii(view, start, valueAt + 3);
}

function isAscii(view: DataView, start: number, end: number): boolean {
  let bits = 0;
  if (end - start < WORD_BYTES) {
    for (let at = start; at < end; at++) bits |= view.getUint8(at);
  } else {
    // The last word may overlap the one before it.
    bits = view.getInt32(end - WORD_BYTES, true);
    for (let at = start; at < end - WORD_BYTES; at += WORD_BYTES) bits |= view.getInt32(at, true);
  }
  return (bits & 0x80808080) === 0;
}

function isId({ idBytes }: Field, { start, end }: Fields): boolean {
  return end - start === idBytes || end === start;
}
