// The details of an `ingest-spans` message: what the span would say if it were written as OTLP.
import type { OutlinedObject } from '../json/outlined.js';
import { isObject, type JsonObject, objectOrEmpty, WideNumber } from '../json/values.js';
import { RESOURCE_PREFIX, SCOPE_PREFIX } from '../otlp/inherited.js';
import { FLAG_SAMPLED, KINDS, STATUS_CODES } from '../otlp/schema.js';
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
import { bareValue } from './attributes.js';
import { serviceOf, textOf } from './message.js';
import { secondsOf } from './time.js';
import { flagsOf, toLinkId, toNanoseconds, toOtlpId } from './to-otlp.js';
import { SentryView } from './view.js';

/** What the buffer knows of a span without its payload. */
export interface BufferedFields {
  spanId: string;
  parentSpanId?: string | null | undefined;
  endTimestampPrecise: number;
}

const SERVICE_NAME = 'service.name';

export class SentryDetails implements SpanDetails {
  readonly #view: SentryView;
  readonly #span: BufferedFields;
  readonly #traceId: string;
  #events: EventDetails[] | undefined;

  constructor(message: OutlinedObject | undefined, span: BufferedFields, traceId: string) {
    this.#view = new SentryView(message, span.endTimestampPrecise);
    this.#span = span;
    this.#traceId = traceId;
  }

  get traceId(): string {
    return toOtlpId(this.#traceId, 32).toLowerCase();
  }

  get spanId(): string {
    return toOtlpId(this.#span.spanId, 16).toLowerCase();
  }

  get parentSpanId(): string {
    const { parentSpanId } = this.#span;
    return parentSpanId ? toOtlpId(parentSpanId, 16).toLowerCase() : '';
  }

  get traceState(): string {
    return this.#view.traceState;
  }

  get flags(): number {
    const field = (key: string): unknown => this.#view.field(key);
    const parentSpanId = this.#span.parentSpanId ?? null;
    const marks = { is_segment: field('is_segment'), is_remote: field('is_remote') };
    return countOf(field('flags') ?? flagsOf(marks, { parentSpanId }));
  }

  get name(): string {
    return this.#view.name;
  }

  get kindNumber(): number {
    return KINDS.indexOf(this.#view.kind);
  }

  /** A span without a start takes no time. */
  get startNs(): bigint {
    const view = this.#view;
    return BigInt(toNanoseconds(view.startTimestamp ?? view.endTimestamp, view.field('start_time_unix_nano')));
  }

  get endNs(): bigint {
    const { endTimestamp } = this.#view;
    return BigInt(toNanoseconds(endTimestamp, this.#view.field('end_time_unix_nano')));
  }

  get statusCode(): number {
    return STATUS_CODES.indexOf(this.#view.status);
  }

  get statusMessage(): string {
    return textOf(this.attribute('sentry.status.message'));
  }

  attribute(key: string): TypedValue | undefined {
    const stored = this.#view.storedAttribute(key);
    return stored === undefined ? undefined : toTyped(stored);
  }

  attributes(): TypedMap {
    const isOwn = (key: string): boolean => !key.startsWith(RESOURCE_PREFIX) && !key.startsWith(SCOPE_PREFIX);
    return typedMapOf([...this.#view.storedAttributes()].filter(([key]) => isOwn(key)));
  }

  get droppedAttributesCount(): number {
    return countOf(this.#view.field('dropped_attributes_count'));
  }

  get events(): readonly EventDetails[] {
    return (this.#events ??= this.#objectsIn('events').map((event) => ({
      ...attributesIn(event),
      name: textOf(event.name),
      timeNs: BigInt(toNanoseconds(secondsOf(event.timestamp) ?? 0, event.time_unix_nano)),
    })));
  }

  get droppedEventsCount(): number {
    return countOf(this.#view.field('dropped_events_count'));
  }

  get links(): readonly LinkDetails[] {
    return this.#objectsIn('links').map((link) => ({
      ...attributesIn(link),
      traceId: toLinkId(link.trace_id, 32),
      spanId: toLinkId(link.span_id, 16),
      traceState: textOf(link.trace_state),
      flags: countOf(link.flags ?? (link.sampled === true ? FLAG_SAMPLED : 0)),
    }));
  }

  get droppedLinksCount(): number {
    return countOf(this.#view.field('dropped_links_count'));
  }

  get resource(): ResourceDetails {
    return new Resource(this.#view, RESOURCE_PREFIX);
  }

  get scope(): ScopeDetails {
    return new Scope(this.#view, SCOPE_PREFIX);
  }

  #objectsIn(key: string): JsonObject[] {
    const list = this.#view.exactField(key);
    return Array.isArray(list) ? list.filter(isObject) : [];
  }
}

/** A message has the fields of its resource and its scope among its attributes, each kind under a prefix. */
class Prefixed implements Attributed {
  readonly droppedAttributesCount = 0;
  protected readonly fieldNames: readonly string[] = ['schema_url'];

  constructor(
    protected readonly view: SentryView,
    private readonly prefix: string,
  ) {}

  get schemaUrl(): string {
    return this.text('schema_url');
  }

  attribute(key: string): TypedValue | undefined {
    const stored = this.fieldNames.includes(key) ? undefined : this.view.storedAttribute(this.prefix + key);
    return stored === undefined ? undefined : toTyped(stored);
  }

  attributes(): TypedMap {
    const attributes: TypedMap = new Map();
    for (const [key, stored] of this.view.storedAttributes()) {
      if (key.startsWith(this.prefix)) attributes.set(key.slice(this.prefix.length), toTyped(stored));
    }
    for (const name of this.fieldNames) attributes.delete(name);
    return attributes;
  }

  protected text(name: string): string {
    return textOf(this.view.attribute(this.prefix + name));
  }
}

class Resource extends Prefixed implements ResourceDetails {
  override attribute(key: string): TypedValue | undefined {
    const value = super.attribute(key);
    return value === undefined && key === SERVICE_NAME ? serviceOf(this.view) : value;
  }

  override attributes(): TypedMap {
    const service = this.attribute(SERVICE_NAME);
    return service === undefined ? super.attributes() : super.attributes().set(SERVICE_NAME, service);
  }
}

class Scope extends Prefixed implements ScopeDetails {
  protected override readonly fieldNames = ['name', 'version', 'schema_url'];

  get name(): string {
    return this.text('name');
  }

  get version(): string {
    return this.text('version');
  }
}

function attributesIn(owner: JsonObject): Attributed {
  const attributes = typedMapOf(Object.entries(objectOrEmpty(owner.attributes)));
  return {
    attribute: (key) => attributes.get(key),
    attributes: () => attributes,
    droppedAttributesCount: countOf(owner.dropped_attributes_count),
  };
}

function typedMapOf(stored: [string, unknown][]): TypedMap {
  return new Map(stored.map(([key, attribute]) => [key, toTyped(attribute)]));
}

/** JSON writes the double 5.0 as 5, and NaN as text. Only the attribute's type tells. */
function toTyped(attribute: unknown): TypedValue {
  const value = bareValue(attribute);
  if (isObject(attribute) && attribute.type === 'double') {
    if (value instanceof WideNumber) return Number(value.text);
    if (typeof value === 'number' || /^(?:NaN|-?Infinity)$/.test(textOf(value))) return Number(value);
  }
  return fromPlain(value);
}

function fromPlain(value: unknown): TypedValue {
  if (typeof value === 'number') return Number.isSafeInteger(value) ? BigInt(value) : value;
  if (value instanceof WideNumber) {
    const integer = value.isInteger && value.text.length <= 20 ? BigInt(value.text) : undefined;
    return integer !== undefined && BigInt.asIntN(64, integer) === integer ? integer : Number(value.text);
  }
  if (Array.isArray(value)) return value.map(fromPlain);
  if (!isObject(value)) return (value ?? null) as TypedValue;
  return new Map(Object.entries(value).map(([key, member]) => [key, fromPlain(member)]));
}

function countOf(value: unknown): number {
  return typeof value === 'number' && value >>> 0 === value ? value : 0;
}
