// How users' ids appear inside Redis. A stored id never holds a space, so spaces can separate ids, and stored ids
// sort as the ids themselves do, even with a space and more text after them.
import { createHash } from 'node:crypto';
import type { ByteWriter } from '../../bytes/byte-writer.js';

const LAST_ESCAPED = 0x21;
const ESCAPE_OFFSET = 0x40;
/** Text decoders drop a leading U+FEFF. It and the character before it are written as that one and a digit. */
const MARK_ESCAPE = 0xfefe;
const FIRST_BYTE_OF_MARK = 0xef;

/** Writes a space, a control character or "!" as "!" and a letter. */
export function toStoredId(id: string): string {
  const mark = id.charCodeAt(0) - MARK_ESCAPE;
  let stored = mark === 0 || mark === 1 ? `${String.fromCharCode(MARK_ESCAPE)}${mark}` : '';
  let copied = stored ? 1 : 0;
  for (let i = 0; i < id.length; i++) {
    const code = id.charCodeAt(i);
    if (code > LAST_ESCAPED) continue;
    stored += `${id.slice(copied, i)}!${String.fromCharCode(code + ESCAPE_OFFSET)}`;
    copied = i + 1;
  }
  return copied === 0 ? id : stored + id.slice(copied);
}

/** Writes the stored form of an id in UTF-8. Nearly every id is stored as it is. */
export function writeStoredId(source: Buffer, start: number, end: number, out: ByteWriter): void {
  out.reserve(end - start);
  const { bytes } = out;
  let [at, to] = [start, out.length];
  for (let byte; at < end && (byte = source[at]!) > LAST_ESCAPED; at++) bytes[to++] = byte;
  if (at === end && source[start] !== FIRST_BYTE_OF_MARK) out.length = to;
  else out.text(toStoredId(source.toString('utf8', start, end)));
}

export function fromStoredId(stored: string): string {
  const id =
    stored.charCodeAt(0) === MARK_ESCAPE
      ? String.fromCharCode(MARK_ESCAPE + Number(stored[1])) + stored.slice(2)
      : stored;
  if (!id.includes('!')) return id;
  return id.replace(/!(.)/g, (_match, letter: string) => String.fromCharCode(letter.charCodeAt(0) - ESCAPE_OFFSET));
}

/**
 * Under `groupBy: 'trace'`, a trace is stored with this project, and all its spans wait for this top. No user's id is
 * stored as either.
 */
export const WHOLE_TRACE = { projectId: '', top: '!' };

/** A span of a whole trace keeps its project in its stored id, after a tab. Such ids still sort as span ids do. */
export function projectSuffix(projectId: string): string {
  return `\t${toStoredId(projectId)}`;
}

/** A span that shares its id with a different one is stored under that id, a line feed and a digest of its payload. */
export function digestSuffix(payload: Buffer): string {
  return `\n${createHash('sha256').update(payload).digest('base64url').slice(0, 11)}`;
}

/** Gives a span that was read from a block its own ids in place of the stored one. */
export function restoreIds(span: { spanId: string; projectId?: string | undefined }): void {
  const digestAt = span.spanId.indexOf('\n');
  if (digestAt >= 0) span.spanId = span.spanId.slice(0, digestAt);
  const tabAt = span.spanId.indexOf('\t');
  if (tabAt >= 0) span.projectId = fromStoredId(span.spanId.slice(tabAt + 1));
  span.spanId = fromStoredId(tabAt < 0 ? span.spanId : span.spanId.slice(0, tabAt));
}

export function traceName(projectId: string, traceId: string): string {
  return `${toStoredId(projectId)} ${toStoredId(traceId)}`;
}

/** Reads the project and trace from a trace's name or from a ref, which adds a node's id to it. */
export function parseName(nameOrRef: string): { projectId: string; traceId: string } {
  const traceAt = nameOrRef.indexOf(' ') + 1;
  const end = nameOrRef.indexOf(' ', traceAt);
  return {
    projectId: fromStoredId(nameOrRef.slice(0, traceAt - 1)),
    traceId: fromStoredId(nameOrRef.slice(traceAt, end < 0 ? undefined : end)),
  };
}

/** Compares as Redis does, by UTF-8 bytes. JavaScript's "<" differs where a surrogate meets U+E000 to U+FFFF. */
export function compareIds(a: string, b: string): number {
  const length = Math.min(a.length, b.length);
  for (let i = 0; i < length; i++) {
    if (a.charCodeAt(i) !== b.charCodeAt(i)) return a.codePointAt(i)! - b.codePointAt(i)!;
  }
  return a.length - b.length;
}

interface Timed {
  spanId: string;
  endTimestampPrecise: number;
}

/** The order of a segment's sorted set, which is the order of eviction. */
export function compareSpans(a: Timed, b: Timed): number {
  return a.endTimestampPrecise - b.endTimestampPrecise || compareIds(a.spanId, b.spanId);
}
