// The buffer's options in a gateway and in `replay`, where they are not the library's.
import { DEFAULTS, type Settings } from '../buffer/options.js';
import { MAX_TRANSACTION_SPANS } from '../formats/sentry/transaction.js';

type Given = { [Name in keyof Settings]?: Settings[Name] | undefined };

/** A segment that reaches the cap counts as split, so this leaves room beside a full transaction for its errors. */
const MAX_FORWARDED_SPANS = 1024;
/** A whole trace has many more spans than one service's segment. */
const MAX_SAMPLED_SPANS = 10_000;
const MAX_SPAN_BYTES = 10 * 1024 * 1024;

/** For spans that are printed, or handed to a callback. `given` is what the user has set. */
export function defaultsForPrinting({ maxSegmentBytes = Infinity }: Given): Partial<Settings> {
  // A span that does not fit in a segment would be accepted only to be evicted.
  const maxSpanBytes = Math.min(MAX_SPAN_BYTES, maxSegmentBytes);
  return { maxSegmentSpans: MAX_TRANSACTION_SPANS, ...(maxSpanBytes > DEFAULTS.maxSpanBytes && { maxSpanBytes }) };
}

export function defaultsForForwarding(given: Given): Partial<Settings> {
  const maxSpanBytes = given.onOverflow === 'evict' ? defaultsForPrinting(given).maxSpanBytes : MAX_SPAN_BYTES;
  return { maxSegmentSpans: MAX_FORWARDED_SPANS, maxSpanBytes, onOverflow: 'split', dedupeBy: 'payload' };
}

export function defaultsForSampling(given: Given): Partial<Settings> {
  return {
    ...defaultsForForwarding(given),
    groupBy: 'trace',
    maxSegmentSpans: MAX_SAMPLED_SPANS,
    maxSegmentAgeMs: Math.max(DEFAULTS.maxSegmentAgeMs, given.rootTimeoutMs ?? 0, given.timeoutMs ?? 0),
  };
}
