import type { Fields } from '../protobuf/fields.js';
import type { SpanKind, SpanStatus, SpanView } from '../span-view.js';
import { findResource } from './payload.js';
import { RESOURCE, RESOURCE_SPANS, SPAN } from './schema.js';
import { OtlpSpan } from './span.js';
import { type AttributeValue, findAttribute, lastText, messageIn, readAttributes } from './values.js';

export class OtlpView implements SpanView {
  readonly format = 'otlp';
  readonly #found: Fields;
  #opened: OtlpSpan | undefined;

  /** Takes what `findSpan` found. */
  constructor(
    found: Fields,
    readonly endTimestamp: number,
  ) {
    this.#found = found;
  }

  get name(): string {
    return lastText(this.#found.inner(), SPAN.name);
  }

  get startTimestamp(): number | undefined {
    return this.#span.startTimestamp || undefined;
  }

  get status(): SpanStatus {
    return this.#span.status;
  }

  get kind(): SpanKind {
    return this.#span.kind;
  }

  get traceState(): string {
    return lastText(this.#found.inner(), SPAN.traceState);
  }

  attribute(key: string): AttributeValue | undefined {
    return findAttribute(this.#found.inner(), SPAN.attributes, key);
  }

  resourceAttribute(key: string): AttributeValue | undefined {
    return findAttribute(this.#resource(), RESOURCE.attributes, key);
  }

  attributes(): Record<string, AttributeValue> {
    return readAttributes(this.#found.inner(), SPAN.attributes);
  }

  resourceAttributes(): Record<string, AttributeValue> {
    return readAttributes(this.#resource(), RESOURCE.attributes);
  }

  get #span(): OtlpSpan {
    return (this.#opened ??= new OtlpSpan(this.#found.inner()));
  }

  #resource(): Fields {
    return messageIn(findResource(this.#found.bytes), RESOURCE_SPANS.resource);
  }
}
