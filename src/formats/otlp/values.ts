// Decodes OTLP's attributes from protobuf into plain values, or into typed ones.
import { spells } from '../bytes.js';
import { setOwn } from '../json/values.js';
import { MAX_NESTING_DEPTH } from '../limits.js';
import { Fields } from '../protobuf/fields.js';
import type { TypedMap, TypedValue } from '../span-details.js';
import { KEY_VALUE, RESOURCE, RESOURCE_SPANS, VALUE, VALUES } from './schema.js';

/** An integer is a bigint only where a double would round it. */
export type AttributeValue =
  string | boolean | number | bigint | Uint8Array | null | AttributeValue[] | { [key: string]: AttributeValue };

/** Of a field that comes twice, the last holds. */
export function lastText(fields: Fields, tag: number): string {
  let text = '';
  while (fields.seek(tag)) text = fields.text();
  return text;
}

/** The fields of the `Resource` among those of a `ResourceSpans`. */
export function resourceIn(resourceSpans: Buffer): Fields {
  return messageIn(new Fields(resourceSpans), RESOURCE_SPANS.resource);
}

/** The fields of the message under `tag`. Protobuf joins a message that comes twice. */
export function messageIn(fields: Fields, tag: number): Fields {
  const parts: Fields[] = [];
  while (fields.seek(tag)) parts.push(fields.inner());
  if (parts.length === 1) return parts[0]!;
  return new Fields(Buffer.concat(parts.map(({ bytes, end, limit }) => bytes.subarray(end, limit))));
}

export function findResourceAttribute(resourceSpans: Buffer, key: string): AttributeValue | undefined {
  return findAttribute(resourceIn(resourceSpans), RESOURCE.attributes, key);
}

/** Plain and typed values differ only in their integers and their maps. */
interface Form<Value> {
  integer: (value: number | bigint) => Value;
  map: (fields: Fields, tag: number, depth: number) => Value;
}

const PLAIN: Form<AttributeValue> = { integer: (value) => value, map: readAttributes };
const TYPED: Form<TypedValue> = { integer: BigInt, map: readTypedAttributes };

/** Decodes one of the attributes that a message has under `tag`, and no other. The last with this key holds. */
export function findAttribute(fields: Fields, tag: number, key: string): AttributeValue | undefined {
  let found: AttributeValue | undefined;
  while (seekAttribute(fields, tag, key)) found = valueOfPair(fields.inner(), PLAIN, 0);
  return found;
}

/** The first with this key holds. */
export function findTypedAttribute(fields: Fields, tag: number, key: string): TypedValue | undefined {
  return seekAttribute(fields, tag, key) ? valueOfPair(fields.inner(), TYPED, 0) : undefined;
}

export function readAttributes(fields: Fields, tag: number, depth = 0): Record<string, AttributeValue> {
  const attributes: Record<string, AttributeValue> = {};
  while (fields.seek(tag)) {
    setOwn(attributes, lastText(fields.inner(), KEY_VALUE.key), valueOfPair(fields.inner(), PLAIN, depth));
  }
  return attributes;
}

export function readTypedAttributes(fields: Fields, tag: number, depth = 0): TypedMap {
  const attributes: TypedMap = new Map();
  while (fields.seek(tag)) {
    const key = lastText(fields.inner(), KEY_VALUE.key);
    if (!attributes.has(key)) attributes.set(key, valueOfPair(fields.inner(), TYPED, depth));
  }
  return attributes;
}

function seekAttribute(fields: Fields, tag: number, key: string): boolean {
  while (fields.seek(tag)) if (hasKey(fields, key)) return true;
  return false;
}

function hasKey(attribute: Fields, key: string): boolean {
  const { bytes, start, end } = attribute;
  // Senders put the key first, and most have a length of one byte.
  const keyEnd = start + 2 + bytes[start + 1]!;
  if (bytes[start] === KEY_VALUE.key && bytes[start + 1]! < 0x80 && keyEnd <= end)
    return spells(bytes, start + 2, keyEnd, key);
  const pair = attribute.inner();
  return pair.seek(KEY_VALUE.key) ? spells(bytes, pair.start, pair.end, key) : key === '';
}

function valueOfPair<Value>(pair: Fields, form: Form<Value>, depth: number): Value {
  let value = null as Value;
  while (pair.seek(KEY_VALUE.value)) value = readValue(pair.inner(), form, depth);
  return value;
}

function readValue<Value>(fields: Fields, form: Form<Value>, depth: number): Value {
  let value: unknown = null;
  // No reader lets such depth in, but a program can put any bytes in a payload.
  while (depth < MAX_NESTING_DEPTH && fields.next()) {
    const { tag } = fields;
    if (tag === VALUE.string) value = fields.text();
    else if (tag === VALUE.int) value = form.integer(fields.int64());
    else if (tag === VALUE.bool) value = fields.int64() !== 0;
    else if (tag === VALUE.double) value = fields.bytes.readDoubleLE(fields.start);
    else if (tag === VALUE.bytes) value = Buffer.from(fields.value());
    else if (tag === VALUE.keyValueList) value = form.map(fields.inner(), VALUES, depth + 1);
    else if (tag === VALUE.array) value = readArray(fields.inner(), form, depth + 1);
  }
  return value as Value;
}

function readArray<Value>(fields: Fields, form: Form<Value>, depth: number): Value[] {
  const values: Value[] = [];
  while (fields.seek(VALUES)) values.push(readValue(fields.inner(), form, depth));
  return values;
}
