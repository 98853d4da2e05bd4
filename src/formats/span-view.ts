import type { AttributeValue } from './otlp/values.js';
import type { SpanKind, SpanStatus } from './sentry/message.js';

export type { AttributeValue, SpanKind, SpanStatus };

/** What a span's payload says, whichever format it has. Each member decodes only its own part. */
export interface SpanView {
  /** A payload that is `unknown` has no name, start, status, kind or attributes. */
  readonly format: 'otlp' | 'sentry' | 'unknown';
  readonly name: string;
  /** Unix seconds with a fraction. */
  readonly startTimestamp: number | undefined;
  readonly endTimestamp: number;
  readonly status: SpanStatus;
  readonly kind: SpanKind;
  /** W3C's `tracestate`, or empty. */
  readonly traceState: string;
  attribute(key: string): AttributeValue | undefined;
  resourceAttribute(key: string): AttributeValue | undefined;
  attributes(): Record<string, AttributeValue>;
  resourceAttributes(): Record<string, AttributeValue>;
}
