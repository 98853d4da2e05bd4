import { quote } from '../../errors.js';
import { isObject, type JsonObject, listOf, requireObject } from '../json/values.js';
import { isRecoverable } from '../limits.js';
import { Fields } from '../protobuf/fields.js';
import type { OtlpCollector, Resource } from './collector.js';
import type { JsonEncoder } from './json-encoder.js';
import { FORMER_SCOPE_KEYS, SCOPE_KEYS } from './json-shapes.js';
import { type MessageType, TYPES } from './schema.js';

const NOTHING = Buffer.alloc(0);

/** Walks a request in JSON down to its spans, and hands them to a collector as protobuf. */
export class JsonRequest {
  readonly #collector: OtlpCollector;
  readonly #encoder: JsonEncoder;

  constructor(collector: OtlpCollector, encoder: JsonEncoder) {
    this.#collector = collector;
    this.#encoder = encoder;
  }

  read(list: unknown): void {
    for (const resourceSpans of objectsIn(list, 'resourceSpans')) {
      // A sender may put the same spans under both names.
      const hasSpans = [SCOPE_KEYS, FORMER_SCOPE_KEYS].some((keys) => {
        const scopes = keys.flatMap((key) => objectsIn(resourceSpans[key], key));
        return this.#readScopes(resourceSpans, scopes);
      });
      if (!hasSpans) this.#lookForUnknownField(TYPES.resourceSpans, resourceSpans);
    }
  }

  /** Tells if there were spans. */
  #readScopes(resourceSpans: JsonObject, scopes: JsonObject[]): boolean {
    let resource: Resource | undefined;
    for (const scopeSpans of scopes) {
      const spans = listOf(scopeSpans.spans, 'spans');
      if (spans.length === 0) {
        this.#lookForUnknownField(TYPES.scopeSpans, scopeSpans);
        continue;
      }
      resource ??= this.#collector.resource(this.#encoder.encode(TYPES.resourceSpans, resourceSpans));
      this.#collector.beginScope(NOTHING, resource, this.#encoder.encode(TYPES.scopeSpans, scopeSpans));
      for (const span of spans) this.#readSpan(span);
    }
    return resource !== undefined;
  }

  #readSpan(span: unknown): void {
    const { out } = this.#encoder;
    const start = out.length;
    try {
      this.#encoder.write(TYPES.span, requireObject(span, 'The span'));
    } catch (error) {
      if (!isRecoverable(error)) throw error;
      return this.#collector.reject(error.message);
    }
    if (this.#encoder.hasAddedLevels) this.#collector.add(out.bytes, start, out.length);
    else this.#collector.addSound(new Fields(out.bytes, start, out.length));
  }

  #lookForUnknownField(type: MessageType, message: JsonObject): void {
    for (const key in message) {
      const value = message[key];
      if (type.byName.has(key) || !(Array.isArray(value) ? value.length > 0 : isObject(value))) continue;
      this.#collector.dropUnknownField(type.noun, quote(key.slice(0, 64)));
    }
  }
}

function objectsIn(list: unknown, field: string): JsonObject[] {
  return listOf(list, field).map((item) => requireObject(item, `Each of ${field}`));
}
