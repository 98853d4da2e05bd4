import { InvalidInputError } from '../../errors.js';
import { Fields, SIZED } from '../protobuf/fields.js';
import { ProtobufWriter } from '../protobuf/writer.js';
import { DEPTHS, SUBJECT } from './checker.js';
import type { OtlpCollector, Resource } from './collector.js';
import { REQUEST, RESOURCE_SPANS, SCOPE_SPANS, TYPES } from './schema.js';

type Level = 'request' | 'resourceSpans' | 'scopeSpans';

const NOTHING = Buffer.alloc(0);

/** Walks a request in protobuf down to its spans, and hands the parts to a collector. */
export class ProtobufRequest {
  readonly #collector: OtlpCollector;
  #request: Buffer = NOTHING;

  constructor(collector: OtlpCollector) {
    this.#collector = collector;
  }

  read(bytes: Buffer): void {
    this.#request = this.#withoutChildren('request', new Fields(bytes));
    for (const fields = new Fields(bytes); fields.seek(REQUEST.resourceSpans);) {
      if (fields.end > fields.start) this.#readResource(fields);
    }
    const unknown = new Fields(this.#request);
    if (this.#collector.count === 0 && unknown.next())
      this.#collector.dropUnknownField('request', `${unknown.tag >>> 3}`);
  }

  #readResource(resourceSpans: Fields): void {
    const rest = this.#withoutChildren('resourceSpans', resourceSpans.inner());
    let resource: Resource | undefined;
    // A sender may put the same spans under both names.
    for (const tag of [RESOURCE_SPANS.scopeSpans, RESOURCE_SPANS.formerScopeSpans]) {
      for (const scopes = resourceSpans.inner(); scopes.seek(tag);) {
        const scope = this.#withoutChildren('scopeSpans', scopes.inner());
        const spans = scopes.inner();
        if (!spans.seek(SCOPE_SPANS.spans)) {
          this.#lookForUnknownField('scopeSpans', scope);
          continue;
        }
        this.#collector.beginScope(this.#request, (resource ??= this.#collector.resource(rest)), scope);
        do this.#collector.add(spans.bytes, spans.start, spans.end);
        while (spans.seek(SCOPE_SPANS.spans));
      }
      if (resource) return;
    }
    this.#lookForUnknownField('resourceSpans', rest);
  }

  /** Where there are no spans, an unknown message may be what held them. */
  #lookForUnknownField(level: Level, rest: Buffer): void {
    const { byNumber, noun } = TYPES[level];
    for (const fields = new Fields(rest); fields.next();) {
      if (byNumber[fields.tag >>> 3] || (fields.tag & 7) !== SIZED) continue;
      return this.#collector.dropUnknownField(noun, `${fields.tag >>> 3}`);
    }
  }

  /** Checks the framing of a message, and gives all its fields but the resources, scopes or spans. */
  #withoutChildren(level: Level, fields: Fields): Buffer {
    const { checker } = this.#collector;
    const type = TYPES[level];
    let rest: ProtobufWriter | undefined;
    while (fields.next()) {
      checker.countObject();
      const field = type.byNumber[fields.tag >>> 3];
      if (field?.kind === 'children' && field.tag === fields.tag) continue;
      (rest ??= new ProtobufWriter(fields.end - fields.tagStart)).copy(fields.bytes, fields.tagStart, fields.end);
    }
    if (fields.fault !== undefined) throw new InvalidInputError(`${SUBJECT} is not valid protobuf: ${fields.fault}`);
    if (!rest) return NOTHING;
    // These messages have no vital field, so they can always be mended.
    const sound = checker.admit(type, rest.bytes, 0, rest.length, DEPTHS[level]) as Fields;
    return sound.bytes.subarray(sound.end, sound.limit);
  }
}
