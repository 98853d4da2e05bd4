import type { Member, OutlinedObject } from '../json/outlined.js';
import { isObject, objectOrEmpty, parseObjectAsWritten, setOwn, WideNumber } from '../json/values.js';
import { LimitError } from '../limits.js';
import { RESOURCE_PREFIX } from '../otlp/inherited.js';
import type { AttributeValue, SpanKind, SpanStatus, SpanView } from '../span-view.js';
import { bareValue } from './attributes.js';
import { kindOf, type Message, nameOf, OLDER_ATTRIBUTES, serviceOf, startOf, statusOf, textOf } from './message.js';

const SERVICE_NAME = 'service.name';

/** The view of an `ingest-spans` message. Without one, it is the view of a payload that says nothing. */
export class SentryView implements SpanView, Message {
  readonly format: 'sentry' | 'unknown';
  readonly #message: OutlinedObject | undefined;

  constructor(
    message: OutlinedObject | undefined,
    readonly endTimestamp: number,
  ) {
    this.format = message ? 'sentry' : 'unknown';
    this.#message = message;
  }

  get name(): string {
    return nameOf(this);
  }

  get startTimestamp(): number | undefined {
    return startOf(this);
  }

  get status(): SpanStatus {
    return statusOf(this);
  }

  get kind(): SpanKind {
    return kindOf(this);
  }

  get traceState(): string {
    return textOf(this.field('trace_state'));
  }

  field(key: string): unknown {
    return this.#message?.get(key);
  }

  attribute(key: string): AttributeValue | undefined {
    const stored = this.storedAttribute(key);
    return stored === undefined ? undefined : toAttributeValue(bareValue(stored));
  }

  resourceAttribute(key: string): AttributeValue | undefined {
    const value = this.attribute(RESOURCE_PREFIX + key);
    return value === undefined && key === SERVICE_NAME ? serviceOf(this) : value;
  }

  attributes(): Record<string, AttributeValue> {
    return Object.fromEntries(this.#all().filter(([key]) => !key.startsWith(RESOURCE_PREFIX)));
  }

  resourceAttributes(): Record<string, AttributeValue> {
    const service = serviceOf(this);
    const attributes: Record<string, AttributeValue> = service === undefined ? {} : { [SERVICE_NAME]: service };
    for (const [key, value] of this.#all()) {
      if (key.startsWith(RESOURCE_PREFIX)) setOwn(attributes, key.slice(RESOURCE_PREFIX.length), value);
    }
    return attributes;
  }

  /** Like `field`, but it keeps wide integers. */
  exactField(key: string): unknown {
    const member = this.#message?.find(key);
    return member && this.#parse(member);
  }

  /** An attribute as the message has it: with its type, if it has one. */
  storedAttribute(key: string): unknown {
    const typed = this.#find('attributes', key);
    if (typed) return this.#parse(typed);
    for (const [field, prefix] of OLDER_ATTRIBUTES) {
      const plain = key.startsWith(prefix) ? this.#find(field, key.slice(prefix.length)) : undefined;
      if (plain) return { value: this.#parse(plain) };
    }
    return undefined;
  }

  storedAttributes(): Map<string, unknown> {
    const entriesOf = (field: string): [string, unknown][] => Object.entries(objectOrEmpty(this.exactField(field)));
    const all = new Map(entriesOf('attributes'));
    for (const [field, prefix] of OLDER_ATTRIBUTES) {
      for (const [key, value] of entriesOf(field)) if (!all.has(prefix + key)) all.set(prefix + key, { value });
    }
    return all;
  }

  #all(): [string, AttributeValue][] {
    return Array.from(this.storedAttributes(), ([key, stored]) => [key, toAttributeValue(bareValue(stored))]);
  }

  #find(field: string, key: string): Member | undefined {
    return this.#message?.objectAt(this.#message.find(field))?.find(key);
  }

  /** Keeps wide integers. A value that is past the readers' limits is null. */
  #parse(member: Member): unknown {
    try {
      return parseObjectAsWritten(`{"value":${this.#message!.textAt(member)}}`, 'The value').value;
    } catch (error) {
      if (error instanceof LimitError) return null;
      throw error;
    }
  }
}

function toAttributeValue(value: unknown): AttributeValue {
  if (value instanceof WideNumber) return value.isInteger ? BigInt(value.text) : Number(value.text);
  if (Array.isArray(value)) return value.map(toAttributeValue);
  if (!isObject(value)) return (value ?? null) as AttributeValue;
  return Object.fromEntries(Object.entries(value).map(([key, member]) => [key, toAttributeValue(member)]));
}
