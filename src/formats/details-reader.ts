import { toBuffer } from './bytes.js';
import { OutlinedObject } from './json/outlined.js';
import { OriginDetails, OtlpDetails } from './otlp/details.js';
import { ByOrigin, findSpan } from './otlp/payload.js';
import { type BufferedFields, SentryDetails } from './sentry/details.js';
import type { SpanDetails } from './span-details.js';

/** Opens payloads of either format. Use one for a batch or a trace: it decodes what their spans share only once. */
export class DetailsReader {
  readonly #origins = new ByOrigin((origin) => new OriginDetails(origin));

  /** It never throws. A payload of no known format has the ids and the end that the buffer knows, and nothing else. */
  read(span: BufferedFields & { payload: Uint8Array | string }, traceId: string): SpanDetails {
    const payload = toBuffer(span.payload);
    const found = findSpan(payload);
    if (found) return new OtlpDetails(payload, found.start, found.end, this.#origins.of(found));
    return new SentryDetails(OutlinedObject.of(payload), span, traceId);
  }
}
