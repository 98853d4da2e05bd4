import { spells } from '../bytes.js';
import { usableId } from '../ids.js';
import { Fields } from '../protobuf/fields.js';
import { SEGMENT_ID_ATTRIBUTE } from '../sentry/attributes.js';
import { FLAG_KNOWS_IF_REMOTE, FLAG_REMOTE, KEY_VALUE, KINDS, SPAN, STATUS, STATUS_CODES } from './schema.js';
import { secondsAt } from './time.js';
import { findAttribute } from './values.js';

export const ABSENT = -1;
export const TRACE_ID_BYTES = 16;
export const SPAN_ID_BYTES = 8;

const NOTHING = Buffer.alloc(0);
const ERROR_CODE = STATUS_CODES.indexOf('error');

export const NO_END_TIME = 'endTimeUnixNano is missing';

/** One span in protobuf. One pass notes where its small fields are, and each is decoded when it is asked for. */
export class OtlpSpan {
  bytes: Buffer = NOTHING;
  start = 0;
  end = 0;
  traceIdAt = ABSENT;
  spanIdAt = ABSENT;
  /** Absent also where the id is all zeros. */
  parentIdAt = ABSENT;
  startTimeAt = ABSENT;
  endTimeAt = ABSENT;
  flags = 0;
  #kind = 0;
  #code = 0;
  #formerCode = 0;
  #mayNameSegment = false;

  /** Takes fields that were not walked yet. */
  constructor(fields?: Fields) {
    if (!fields) return;
    this.begin(fields.bytes, fields.end, fields.limit);
    while (fields.next()) this.note(fields);
  }

  /** Moves to another span. Whoever walks it shows each field to `note`. */
  begin(bytes: Buffer, start: number, end: number): this {
    this.bytes = bytes;
    this.start = start;
    this.end = end;
    this.traceIdAt = this.spanIdAt = this.parentIdAt = this.startTimeAt = this.endTimeAt = ABSENT;
    this.flags = this.#kind = this.#code = this.#formerCode = 0;
    this.#mayNameSegment = false;
    return this;
  }

  note(field: Fields): void {
    const { tag } = field;
    if (tag === SPAN.attributes) this.#mayNameSegment ||= mayNameSegment(field);
    else if (tag === SPAN.traceId) this.traceIdAt = placeOfId(field, TRACE_ID_BYTES);
    else if (tag === SPAN.spanId) this.spanIdAt = placeOfId(field, SPAN_ID_BYTES);
    else if (tag === SPAN.parentSpanId) this.#noteParent(placeOfId(field, SPAN_ID_BYTES));
    else if (tag === SPAN.startTime) this.startTimeAt = field.start;
    else if (tag === SPAN.endTime) this.endTimeAt = field.start;
    else if (tag === SPAN.kind) this.#kind = field.uint32() | 0;
    else if (tag === SPAN.flags) this.flags = field.bytes.readUInt32LE(field.start);
    else if (tag === SPAN.status && field.end > field.start) this.#readStatus(field.inner());
  }

  fields(): Fields {
    return new Fields(this.bytes, this.start, this.end);
  }

  get hasTraceId(): boolean {
    return !this.#isZero(this.traceIdAt, TRACE_ID_BYTES);
  }

  /** Why the span cannot be buffered. */
  get fault(): string | undefined {
    if (!this.hasTraceId) return this.traceIdAt === ABSENT ? 'traceId is missing' : 'traceId must not be all zeros';
    if (this.spanIdAt === ABSENT) return 'spanId is missing';
    if (this.#isZero(this.spanIdAt, SPAN_ID_BYTES)) return 'spanId must not be all zeros';
    return this.#isZero(this.endTimeAt, 8) ? NO_END_TIME : undefined;
  }

  get traceId(): string {
    return this.bytes.toString('hex', this.traceIdAt, this.traceIdAt + TRACE_ID_BYTES);
  }

  get spanId(): string {
    return this.bytes.toString('hex', this.spanIdAt, this.spanIdAt + SPAN_ID_BYTES);
  }

  get parentSpanId(): string | null {
    const at = this.parentIdAt;
    return at === ABSENT ? null : this.bytes.toString('hex', at, at + SPAN_ID_BYTES);
  }

  /** The segment that the span names, as Sentry's SDKs do. */
  get segmentId(): string | null {
    return this.#mayNameSegment ? usableId(findAttribute(this.fields(), SPAN.attributes, SEGMENT_ID_ATTRIBUTE)) : null;
  }

  get startTimestamp(): number {
    return secondsAt(this.bytes, this.startTimeAt);
  }

  get endTimestamp(): number {
    return secondsAt(this.bytes, this.endTimeAt);
  }

  /** A later version of OTLP may add kinds. */
  get kind(): (typeof KINDS)[number] {
    return KINDS[this.#kind] ?? 'unspecified';
  }

  get statusCode(): number {
    return this.#code === 0 && this.#formerCode !== 0 ? ERROR_CODE : this.#code;
  }

  get status(): (typeof STATUS_CODES)[number] {
    return STATUS_CODES[this.statusCode] ?? 'unset';
  }

  /** `likely` is a guess from the kind, for a sender whose flags do not say if the parent is remote. */
  get isRoot(): boolean | 'likely' {
    if (this.parentIdAt === ABSENT) return true;
    if (this.flags & FLAG_KNOWS_IF_REMOTE) return (this.flags & FLAG_REMOTE) !== 0;
    return this.kind === 'server' || this.kind === 'consumer' ? 'likely' : false;
  }

  #noteParent(at: number): void {
    this.parentIdAt = this.#isZero(at, SPAN_ID_BYTES) ? ABSENT : at;
  }

  #readStatus(fields: Fields): void {
    while (fields.next()) {
      if (fields.tag === STATUS.code) this.#code = fields.uint32() | 0;
      else if (fields.tag === STATUS.formerCode) this.#formerCode = fields.uint32() | 0;
    }
  }

  #isZero(from: number, count: number): boolean {
    if (from === ABSENT) return true;
    for (let at = from; at < from + count; at++) if (this.bytes[at] !== 0) return false;
    return true;
  }
}

function placeOfId({ start, end }: Fields, idBytes: number): number {
  return end - start === idBytes ? start : ABSENT;
}

/** Rules out an attribute by its first bytes, where senders put the key. */
function mayNameSegment({ bytes, start }: Fields): boolean {
  if (bytes[start] !== KEY_VALUE.key) return true;
  const { length } = SEGMENT_ID_ATTRIBUTE;
  return bytes[start + 1] === length && spells(bytes, start + 2, start + 2 + length, SEGMENT_ID_ATTRIBUTE);
}
