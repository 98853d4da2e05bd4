// Reads the details of a span straight from its protobuf.
import { Fields } from '../protobuf/fields.js';
import type {
  Attributed,
  EventDetails,
  LinkDetails,
  ResourceDetails,
  ScopeDetails,
  SpanDetails,
  TypedMap,
  TypedValue,
} from '../span-details.js';
import type { Origin } from './payload.js';
import {
  countTagOf,
  EVENT,
  LINK,
  RESOURCE,
  RESOURCE_SPANS,
  SCOPE,
  SCOPE_SPANS,
  SPAN,
  STATUS,
  STATUS_CODES,
  TYPES,
} from './schema.js';
import { findTypedAttribute, lastText, messageIn, readTypedAttributes } from './values.js';

const ERROR_CODE = STATUS_CODES.indexOf('error');
/** A condition may take a key from a span, so there can be any number of them. */
const MAX_REMEMBERED_KEYS = 256;

/** A message with attributes. Of any other field that comes twice, the last holds. */
class Message implements Attributed {
  #bytes: Buffer;
  #start: number;
  #end: number;
  readonly #attributesTag: number;

  constructor(bytes: Buffer, start: number, end: number, attributesTag: number) {
    this.#bytes = bytes;
    this.#start = start;
    this.#end = end;
    this.#attributesTag = attributesTag;
  }

  attribute(key: string): TypedValue | undefined {
    return findTypedAttribute(this.fields(), this.#attributesTag, key);
  }

  attributes(): TypedMap {
    return readTypedAttributes(this.fields(), this.#attributesTag);
  }

  get droppedAttributesCount(): number {
    return this.count(countTagOf(this.#attributesTag));
  }

  protected move(bytes: Buffer, start: number, end: number): void {
    this.#bytes = bytes;
    this.#start = start;
    this.#end = end;
  }

  protected fields(): Fields {
    return new Fields(this.#bytes, this.#start, this.#end);
  }

  /** The fields, moved to the last one with this tag. */
  protected last(tag: number): Fields | undefined {
    let at = -1;
    for (const fields = this.fields(); fields.seek(tag);) at = fields.tagStart;
    return at < 0 ? undefined : this.fieldAt(at);
  }

  protected fieldAt(at: number): Fields {
    const fields = new Fields(this.#bytes, at, this.#end);
    fields.next();
    return fields;
  }

  protected text(tag: number): string {
    return this.last(tag)?.text() ?? '';
  }

  protected count(tag: number): number {
    return this.last(tag)?.uint32() ?? 0;
  }

  protected time(tag: number): bigint {
    const field = this.last(tag);
    return field ? this.#bytes.readBigUInt64LE(field.start) : 0n;
  }

  protected bits(tag: number): number {
    const field = this.last(tag);
    return field ? this.#bytes.readUInt32LE(field.start) : 0;
  }

  protected id(tag: number): string {
    const field = this.last(tag);
    const hex = field ? this.#bytes.toString('hex', field.start, field.end) : '';
    return /^0*$/.test(hex) ? '' : hex;
  }
}

/** A resource or a scope. Many spans ask it for the same few keys, so it remembers their values. */
class Shared extends Message {
  readonly schemaUrl: string;
  readonly #values = new Map<string, TypedValue | undefined>();

  constructor(owner: Buffer, tag: number, attributesTag: number, schemaUrlTag: number) {
    const { bytes, end: start, limit } = messageIn(new Fields(owner), tag);
    super(bytes, start, limit, attributesTag);
    this.schemaUrl = lastText(new Fields(owner), schemaUrlTag);
  }

  override attribute(key: string): TypedValue | undefined {
    if (this.#values.has(key)) return this.#values.get(key);
    const value = super.attribute(key);
    if (this.#values.size < MAX_REMEMBERED_KEYS) this.#values.set(key, value);
    return value;
  }
}

class Scope extends Shared implements ScopeDetails {
  readonly name = this.text(SCOPE.name);
  readonly version = this.text(SCOPE.version);
}

/** The resource and the scope that spans share. Make one for each origin, not for each span. */
export class OriginDetails {
  readonly #origin: Pick<Origin, 'resource' | 'scope'>;
  #resource: ResourceDetails | undefined;
  #scope: ScopeDetails | undefined;

  /** `sibling` has the same resource, which is then decoded once for both. */
  constructor(origin: Pick<Origin, 'resource' | 'scope'>, sibling?: OriginDetails) {
    this.#origin = origin;
    this.#resource = sibling?.resource;
  }

  get resource(): ResourceDetails {
    const { resource, schemaUrl } = RESOURCE_SPANS;
    return (this.#resource ??= new Shared(this.#origin.resource, resource, RESOURCE.attributes, schemaUrl));
  }

  get scope(): ScopeDetails {
    return (this.#scope ??= new Scope(this.#origin.scope, SCOPE_SPANS.scope, SCOPE.attributes, SCOPE_SPANS.schemaUrl));
  }
}

class Event extends Message implements EventDetails {
  get name(): string {
    return this.text(EVENT.name);
  }

  get timeNs(): bigint {
    return this.time(EVENT.time);
  }
}

class Link extends Message implements LinkDetails {
  get traceId(): string {
    return this.id(LINK.traceId);
  }

  get spanId(): string {
    return this.id(LINK.spanId);
  }

  get traceState(): string {
    return this.text(LINK.traceState);
  }

  get flags(): number {
    return this.bits(LINK.flags);
  }
}

/** The `Span` message between two offsets. Making one reads nothing. */
export class OtlpDetails extends Message implements SpanDetails {
  #origin: OriginDetails;
  /** By field number: where the last such field begins. One walk finds them all. */
  #places: (number | undefined)[] | undefined;
  #events: Event[] | undefined;

  constructor(bytes: Buffer, start: number, end: number, origin: OriginDetails) {
    super(bytes, start, end, SPAN.attributes);
    this.#origin = origin;
  }

  get traceId(): string {
    return this.id(SPAN.traceId);
  }

  get spanId(): string {
    return this.id(SPAN.spanId);
  }

  get parentSpanId(): string {
    return this.id(SPAN.parentSpanId);
  }

  get traceState(): string {
    return this.text(SPAN.traceState);
  }

  get flags(): number {
    return this.bits(SPAN.flags);
  }

  get name(): string {
    return this.text(SPAN.name);
  }

  get kindNumber(): number {
    return this.count(SPAN.kind) | 0;
  }

  get startNs(): bigint {
    return this.time(SPAN.startTime);
  }

  get endNs(): bigint {
    return this.time(SPAN.endTime);
  }

  get statusCode(): number {
    if (!this.last(SPAN.status)) return 0;
    let [code, formerCode] = [0, 0];
    for (const status = messageIn(this.fields(), SPAN.status); status.next();) {
      if (status.tag === STATUS.code) code = status.uint32() | 0;
      else if (status.tag === STATUS.formerCode) formerCode = status.uint32();
    }
    return code === 0 && formerCode !== 0 ? ERROR_CODE : code;
  }

  get statusMessage(): string {
    return this.last(SPAN.status) ? lastText(messageIn(this.fields(), SPAN.status), STATUS.message) : '';
  }

  get events(): readonly EventDetails[] {
    return (this.#events ??= this.#list(SPAN.events, Event, EVENT.attributes));
  }

  get droppedEventsCount(): number {
    return this.count(countTagOf(SPAN.events));
  }

  get links(): readonly LinkDetails[] {
    return this.#list(SPAN.links, Link, LINK.attributes);
  }

  get droppedLinksCount(): number {
    return this.count(countTagOf(SPAN.links));
  }

  get resource(): ResourceDetails {
    return this.#origin.resource;
  }

  get scope(): ScopeDetails {
    return this.#origin.scope;
  }

  protected moveTo(bytes: Buffer, start: number, end: number, origin: OriginDetails): void {
    this.move(bytes, start, end);
    this.#origin = origin;
    this.#places = this.#events = undefined;
  }

  protected override last(tag: number): Fields | undefined {
    const at = (this.#places ??= placesOf(this.fields()))[tag >>> 3];
    return at === undefined ? undefined : this.fieldAt(at);
  }

  #list<Item>(tag: number, type: new (...at: ConstructorParameters<typeof Message>) => Item, listTag: number): Item[] {
    const items: Item[] = [];
    if (!this.last(tag)) return items;
    for (const fields = this.fields(); fields.seek(tag);) {
      items.push(new type(fields.bytes, fields.start, fields.end, listTag));
    }
    return items;
  }
}

/** Passes over a field that is unknown or has the wrong wire type. */
function placesOf(fields: Fields): (number | undefined)[] {
  const { byNumber } = TYPES.span;
  const places = new Array<number | undefined>(byNumber.length);
  while (fields.next()) {
    const number = fields.tag >>> 3;
    if (byNumber[number]?.tag === fields.tag) places[number] = fields.tagStart;
  }
  return places;
}
