import { InvalidInputError, quote } from '../errors.js';
import { byteOrderMarkLength, isWhitespace } from '../formats/bytes.js';
import { YAML_HEAD_LENGTH, yamlRefusal } from '../formats/foreign.js';
import { type JsonObject, parseObject } from '../formats/json/values.js';
import type { Cursor } from './cursor.js';
import { badEntry, type Entry, tooLarge } from './entry.js';
import { JsonScanner, type Scan } from './json-scanner.js';
import { EXPORTED_RECORD, LogLines } from './log-lines.js';
import { findResourceList, holdsNothing, type ResourceList } from './resource-list.js';

export interface JsonRecord {
  line: number;
  bytes: Buffer;
  fields: JsonObject;
}

const [LINE_FEED, CARRIAGE_RETURN, COMMA, OPEN_OBJECT, OPEN_ARRAY, CLOSE_ARRAY] = Buffer.from('\n\r,{[]');
const BYTE_ORDER_MARK_START = 0xef;
/** Starts each record of a JSON text sequence (RFC 7464). */
const RECORD_SEPARATOR = 0x1e;
const PEEK_BYTES = 256;
const EXCERPT_LENGTH = 40;
/** Past this many in a row, lines that are not JSON are reported as one. */
const MAX_STRAY_LINES = 100;
const AFTER_STRAY_LINES = new RegExp(String.raw`[\r\n][ \t]*\{|${EXPORTED_RECORD.source}`);
const AFTER_YAML = /[\r\n]\{/;
/** A larger OTLP request is read one resource at a time. */
const MAX_WHOLE_REQUEST_BYTES = 1024 * 1024;
const SCALAR_ELEMENT = /^(?:null|true|false|-?\d[\d.e+-]*|"(?:[^"\\\n]|\\.)*")(?=\s*[,\]])/;

/** Splits JSON Lines, arrays and objects in a row into their objects, and finds the next one after a broken one. */
export class JsonSplitter {
  readonly #cursor: Cursor;
  readonly #maxRecordBytes: number;
  /** The blanks between the start of the line and the cursor; undefined once the line has had anything else. */
  #indent: number | undefined = 0;
  #openArrayLine: number | undefined;
  #strayLines = 0;
  #previous: Buffer | undefined;
  readonly #log: LogLines;
  /** The list that the cursor is in, when a large request is read by its resources. */
  #list: (ResourceList & { line: number }) | undefined;

  constructor(cursor: Cursor, maxRecordBytes: number) {
    this.#cursor = cursor;
    this.#maxRecordBytes = maxRecordBytes;
    this.#log = new LogLines(cursor);
  }

  /** The next record, or an entry that says what is wrong with it. Leaves the cursor just past it. */
  async next(): Promise<JsonRecord | Entry | undefined> {
    while (await this.#skipSeparators()) {
      const record = await this.#read(this.#cursor.bytes[0]);
      this.#indent = undefined;
      if (record) return record;
    }
    return this.#unclosedArray();
  }

  /** Undefined when it has only moved on to where a record starts. */
  #read(firstByte: number | undefined): Promise<JsonRecord | Entry | undefined> {
    if (firstByte === OPEN_OBJECT) return this.#readObject();
    return this.#list && firstByte === CLOSE_ARRAY ? this.#leaveList(this.#list) : this.#readText();
  }

  async #skipSeparators(): Promise<boolean> {
    const cursor = this.#cursor;
    while (cursor.bytes.length > 0 || (await cursor.more())) {
      let at = 0;
      while (this.#passes(cursor.bytes[at])) at++;
      cursor.take(at);
      const byte = cursor.bytes[0];
      if (byte === OPEN_ARRAY || (byte === CLOSE_ARRAY && !this.#list)) {
        this.#openArrayLine = byte === OPEN_ARRAY ? cursor.line : undefined;
        this.#indent = undefined;
        cursor.take(1);
      } else if (byte === BYTE_ORDER_MARK_START && (await cursor.fill(3)) && byteOrderMarkLength(cursor.bytes) > 0) {
        // Anywhere between records, because files that were joined keep theirs.
        cursor.take(3);
      } else if (byte !== undefined) {
        return true;
      }
    }
    return false;
  }

  #passes(byte: number | undefined): boolean {
    if (!isWhitespace(byte) && byte !== COMMA && byte !== RECORD_SEPARATOR) return false;
    if (byte === LINE_FEED || byte === CARRIAGE_RETURN) this.#indent = 0;
    else if (this.#indent !== undefined) this.#indent++;
    return true;
  }

  async #readObject(): Promise<JsonRecord | Entry | undefined> {
    const cursor = this.#cursor;
    this.#strayLines = 0;
    const scanner = new JsonScanner();
    const wholeBytes = Math.min(MAX_WHOLE_REQUEST_BYTES, this.#maxRecordBytes);
    let scan = await this.#scan(scanner, wholeBytes);
    if (!scan && cursor.bytes.length > wholeBytes && this.#enterList(wholeBytes)) return undefined;
    scan ??= await this.#scan(scanner, this.#maxRecordBytes);
    if (!scan || 'problem' in scan) return this.#skipBroken(scan);

    const record = this.#parse(cursor.bytes.subarray(0, scan.length));
    return this.#list && 'fields' in record && holdsNothing(record.fields) ? undefined : record;
  }

  async #scan(scanner: JsonScanner, maxBytes: number): Promise<Scan | undefined> {
    const cursor = this.#cursor;
    let scan: Scan | undefined;
    do scan = scanner.scan(cursor.bytes.subarray(0, maxBytes));
    while (!scan && cursor.bytes.length <= maxBytes && (await cursor.more()));
    return scan;
  }

  #enterList(searchedBytes: number): boolean {
    const cursor = this.#cursor;
    const list = findResourceList(cursor.bytes.subarray(0, searchedBytes));
    if (!list) return false;
    this.#list = { ...list, line: cursor.line };
    this.#previous = undefined;
    cursor.take(list.opening.length);
    return true;
  }

  /** What lies around the list is a record too, so that nothing in it goes unchecked. */
  async #leaveList({ opening, depth, line }: ResourceList & { line: number }): Promise<JsonRecord | Entry> {
    const cursor = this.#cursor;
    this.#list = this.#previous = undefined;
    const bracket = cursor.take(1);
    const scan = await this.#scan(new JsonScanner(depth), this.#maxRecordBytes);
    if (!scan && cursor.bytes.length <= this.#maxRecordBytes) {
      cursor.take(cursor.bytes.length);
      return badEntry(line, 'The record is not valid JSON: it is cut short');
    }
    if (!scan || 'problem' in scan) return this.#skipBroken(scan);
    const bytes = Buffer.concat([opening, bracket, cursor.take(scan.length)]);
    const fields = parseRecord(bytes);
    return typeof fields === 'string' ? badEntry(line, fields) : { line, bytes, fields };
  }

  #skipBroken(scan: { problem: string } | undefined): Promise<Entry> {
    const isTooLarge = !scan && this.#cursor.bytes.length > this.#maxRecordBytes;
    const problem = isTooLarge
      ? tooLarge(this.#maxRecordBytes)
      : `The record is not valid JSON: ${scan?.problem ?? 'it is cut short'}`;
    return this.#skipTo(this.#startOfNextRecord(), problem);
  }

  #parse(bytes: Buffer): JsonRecord | Entry {
    const cursor = this.#cursor;
    const { line } = cursor;
    const fields = parseRecord(bytes);
    if (typeof fields !== 'string') {
      this.#previous = cursor.take(bytes.length);
      return { line, bytes, fields };
    }
    // The brackets may have balanced by chance, inside a later record.
    const next = bytes.toString('latin1', 1).search(this.#startOfNextRecord());
    cursor.take(next === -1 ? bytes.length : next + 1);
    return badEntry(line, fields + lineOfFault(fields, bytes, line));
  }

  /** The search starts over from a broken record's brace, because one that is cut short swallows its neighbours. */
  #startOfNextRecord(): RegExp {
    const head = this.#cursor.bytes.toString('latin1', 0, PEEK_BYTES);
    const isPretty = /^\{[ \t]*[\r\n]/.test(head);
    const starts = [String.raw`[\r\n][ \t]{0,${this.#indent ?? 0}}[^\s}]`];
    if (this.#log.isLog) starts.push(String.raw`[\r\n]`);
    if (!isPretty) starts.push(String.raw`[\r\n][ \t]*\{`);
    // Where records share lines, only their first key marks them.
    const opening = /^\{\s*"\w+"/.exec(this.#previous?.toString('latin1', 0, PEEK_BYTES) ?? head);
    if (this.#indent === undefined && opening) starts.push(`\\${opening[0]}`);
    return new RegExp(starts.join('|'));
  }

  async #readText(): Promise<Entry | undefined> {
    const { line } = this.#cursor;
    const passed = await this.#log.pass();
    if (!passed) return this.#skipStrayText();
    // The bracket that a log's line starts with opens no array.
    this.#openArrayLine = undefined;
    return passed === 'line' ? { place: line, spans: [], problems: [], isLogLine: true } : undefined;
  }

  async #skipStrayText(): Promise<Entry> {
    const cursor = this.#cursor;
    while (cursor.bytes.length < PEEK_BYTES && !cursor.bytes.includes(LINE_FEED!) && (await cursor.more()));
    const yaml = this.#strayLines === 0 && yamlRefusal(cursor.bytes.toString('utf8', 0, YAML_HEAD_LENGTH), 'The text');
    if (yaml) return this.#skipTo(AFTER_YAML, yaml);
    const text = cursor.bytes.toString('utf8', 0, PEEK_BYTES);
    const element = this.#openArrayLine === undefined ? undefined : SCALAR_ELEMENT.exec(text)?.[0];
    const found = element ?? text.split(/[\r\n]/, 1)[0]!;
    const excerpt = found.length > EXCERPT_LENGTH ? `${found.slice(0, EXCERPT_LENGTH)}…` : found;
    const problem = `Expected a JSON object, but found ${quote(excerpt)}`;
    if (element === undefined) {
      return this.#skipTo(++this.#strayLines < MAX_STRAY_LINES ? /[\r\n]/ : AFTER_STRAY_LINES, problem);
    }
    cursor.take(Buffer.byteLength(element));
    return badEntry(cursor.line, problem);
  }

  async #skipTo(resumption: RegExp, problem: string): Promise<Entry> {
    const cursor = this.#cursor;
    const { line } = cursor;
    cursor.take(1);
    await cursor.skipTo(resumption);
    // What was skipped may hold the array's closing bracket.
    this.#openArrayLine = undefined;
    if (cursor.bytes.length === 0) this.#list = undefined;
    const extent = cursor.bytes.length === 0 ? 'the end of the file' : `line ${cursor.line}`;
    return badEntry(line, cursor.line > line + 1 ? `${problem} (skipped through ${extent})` : problem);
  }

  #unclosedArray(): Entry | undefined {
    const line = this.#list?.line ?? this.#openArrayLine;
    this.#openArrayLine = this.#list = undefined;
    return line === undefined ? undefined : badEntry(line, 'The array is never closed: the file is cut short');
  }
}

/** The record's fields, or what is wrong with it. Bytes that are not UTF-8 are left to its reader. */
function parseRecord(bytes: Buffer): JsonObject | string {
  try {
    return parseObject(bytes.toString(), 'The record');
  } catch (error) {
    if (error instanceof InvalidInputError) return error.message;
    throw error;
  }
}

/** The parser counts characters from the record's start, which is no help in a long pretty-printed one. */
function lineOfFault(message: string, record: Buffer, firstLine: number): string {
  const position = Number(/at position (\d+)/.exec(message)?.[1] ?? 0);
  const linesBefore = record.toString().slice(0, position).split('\n').length - 1;
  return linesBefore > 0 ? `, on line ${firstLine + linesBefore} of the file` : '';
}
