import { InvalidInputError } from '../../errors.js';
import type { InputProblems } from '../input-problems.js';
import { describeKeys } from '../foreign.js';
import { isObject, type JsonObject, listOf, mustBe, requireObject, WideNumber } from '../json/values.js';
import { isRecoverable } from '../limits.js';
import { ProtobufWriter } from '../protobuf/writer.js';
import { countDropped, describeDropped } from './checker.js';
import { readDouble, readEnum, readId, readInteger, readTime, readUint32, toAnyValue } from './json-scalars.js';
import { type Field, KEY_VALUE, type MessageType, TYPES, VALUE } from './schema.js';

const BASE64 = /^[\w+/-]*={0,2}$/;
const MAX_INT64_LENGTH = 20;
/** OTLP asks a reader to pass over the fields that a later version adds. */
const LATER_KIND_OF_VALUE = /^[a-z]+(?:Value|_value)/;

/** Turns the messages of OTLP's JSON into protobuf. A faulty field that a message can do without is dropped. */
export class JsonEncoder {
  readonly out: ProtobufWriter;
  /** Until this is set, what was written is sound, and no deeper than its JSON. */
  hasAddedLevels = false;
  readonly #problems: InputProblems;
  readonly #isForSentry: boolean;

  /** A Sentry payload is JSON again, so it can keep the spelling of values that protobuf would change. */
  constructor(problems: InputProblems, { isForSentry = false, capacity = 1024 } = {}) {
    this.#problems = problems;
    this.#isForSentry = isForSentry;
    this.out = new ProtobufWriter(capacity);
  }

  /** Gives the message's fields, less any resources, scopes or spans. */
  encode(type: MessageType, message: JsonObject): Buffer {
    const start = this.out.length;
    this.write(type, message);
    return this.out.written(start);
  }

  /** @throws InvalidInputError at a fault in a vital field */
  write(type: MessageType, message: JsonObject): void {
    const start = this.out.length;
    const dropped: Field[] = [];
    for (const key in message) {
      const field = type.byName.get(key);
      const value = message[key];
      if (field === undefined || value == null || field.kind === 'children') continue;
      if (field.isRepeated && Array.isArray(value)) {
        for (const item of value) if (!this.#attempt(type, field, item, true)) dropped.push(field);
      } else if (!this.#attempt(type, field, value, false)) {
        dropped.push(field);
      }
    }
    if (dropped.length > 0) countDropped(dropped, this.out, start);
  }

  #attempt(owner: MessageType, field: Field, value: unknown, isItem: boolean): boolean {
    const before = this.out.length;
    try {
      if (field.isRepeated && !isItem) listOf(value, field.name);
      this.#writeField(field, value);
      return true;
    } catch (error) {
      if (field.isVital || !isRecoverable(error)) throw error;
      this.out.length = before;
      this.#problems.dropField(describeDropped(owner, field, error.message));
      return false;
    }
  }

  /** Like protobuf's own writers, this leaves out a field that is empty or zero. */
  #writeField(field: Field, value: unknown): void {
    const { out } = this;
    const { kind, tag, name, type } = field;
    if (type) {
      // PHP writes an empty object as an empty array, and an empty value may be null in an array.
      const isEmpty = Array.isArray(value) ? value.length === 0 : value === null && type === TYPES.anyValue;
      const message = isEmpty ? {} : requireObject(value, field.isRepeated ? `Each of ${name}` : name);
      const start = out.open(tag);
      if (type === TYPES.keyValue) this.#writePair(message);
      else if (type === TYPES.anyValue) this.#writeValue(message);
      else this.write(type, message);
      out.close(start);
    } else if (kind === 'text') {
      if (typeof value !== 'string') throw mustBe(name, 'a string', value);
      if (value !== '' || field.isRepeated) out.string(tag, value);
    } else if (kind === 'id') {
      const hex = readId(value, field);
      if (hex !== '') out.hex(tag, hex);
    } else if (kind === 'time') {
      out.fixed64(tag, readTime(value, name));
    } else {
      const number = kind === 'enum' ? readEnum(value, field) : readUint32(value, name);
      if (number !== 0 && kind === 'flags') out.fixed32(tag, number);
      else if (number !== 0) out.integer(tag, number);
    }
  }

  /** Most of a request is attributes, so they do without the schema's table. */
  #writePair({ key, value }: JsonObject): void {
    const { out } = this;
    if (key != null && typeof key !== 'string') throw mustBe('key', 'a string', key);
    if (key) out.string(KEY_VALUE.key, key);
    if (value == null || (Array.isArray(value) && value.length === 0)) return;
    const start = out.open(KEY_VALUE.value);
    this.#writeValue(requireObject(value, 'value'));
    out.close(start);
  }

  #writeValue(anyValue: JsonObject): void {
    for (const key in anyValue) {
      const value = anyValue[key];
      if (key === 'stringValue' && typeof value === 'string') return this.out.string(VALUE.string, value);
      const field = TYPES.anyValue.byName.get(key);
      if (field !== undefined && value != null) return this.#writeValueOfKind(field, value);
    }
    const [key, value] = Object.entries(anyValue).find(([, member]) => member != null) ?? [];
    if (key === undefined || LATER_KIND_OF_VALUE.test(key)) return;
    // Go's `encoding/json` prints the generated structs: `{"Value":{"StringValue":"a"}}`.
    if (key === 'Value' && isObject(value)) return this.#writeValue(value);
    const field = TYPES.anyValue.byName.get(key.charAt(0).toLowerCase() + key.slice(1));
    if (!field) throw new InvalidInputError(`value needs a key such as stringValue, but ${describeKeys(anyValue)}`);
    this.#writeValueOfKind(field, value);
  }

  #writeValueOfKind(field: Field, value: unknown): void {
    const { out } = this;
    const { tag } = field;
    if (field.type) {
      this.#writeField(field, value);
    } else if (tag === VALUE.double) {
      out.double(tag, readDouble(value));
    } else if (tag === VALUE.int) {
      this.#writeInteger(value);
    } else if (typeof value === 'string') {
      const isBytes = tag === VALUE.bytes && !this.#isForSentry && BASE64.test(value);
      if (isBytes) out.sized(tag, Buffer.from(value, 'base64'));
      else out.string(VALUE.string, value);
    } else if (typeof value === 'boolean') {
      out.integer(VALUE.bool, Number(value));
    } else {
      // A value under the name of another type keeps the type that it has.
      this.hasAddedLevels = true;
      this.#writeValue(toAnyValue(value));
    }
  }

  #writeInteger(value: unknown): void {
    const { out } = this;
    // OpenTelemetry's JavaScript exporter calls any whole number an integer, 1e300 too.
    if (typeof value === 'number') {
      return Number.isSafeInteger(value) ? out.integer(VALUE.int, value) : out.double(VALUE.double, value);
    }
    if (value instanceof WideNumber && !value.isInteger) return out.double(VALUE.double, Number(value.text));
    if (value instanceof WideNumber && value.text.length > MAX_INT64_LENGTH) return this.#writeDigits(value.text);
    const integer = readInteger(value, 'intValue');
    if (BigInt.asIntN(64, integer) === integer) out.integer(VALUE.int, integer);
    else this.#writeDigits(String(integer));
  }

  /** An integer past 64 bits. */
  #writeDigits(digits: string): void {
    if (this.#isForSentry) this.out.string(VALUE.digits, digits);
    else if (String(Number(digits)) === digits) this.out.double(VALUE.double, Number(digits));
    else this.out.string(VALUE.string, digits);
  }
}
