import { toBuffer } from './bytes.js';
import { OutlinedObject } from './json/outlined.js';
import { findSpan } from './otlp/payload.js';
import { OtlpView } from './otlp/view.js';
import { SentryView } from './sentry/view.js';
import type { SpanView } from './span-view.js';

export type { AttributeValue, SpanKind, SpanStatus, SpanView } from './span-view.js';

/** Opens a span of a segment, or one from a reader. It never throws. */
export function viewSpan(span: { payload: Uint8Array | string; endTimestampPrecise: number }): SpanView {
  const payload = toBuffer(span.payload);
  const otlp = findSpan(payload);
  if (otlp) return new OtlpView(otlp, span.endTimestampPrecise);
  return new SentryView(OutlinedObject.of(payload), span.endTimestampPrecise);
}
