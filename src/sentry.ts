export type { ReceiverDrop, ReceiverDropReason } from './adapters/intake.js';
export { createSentryTransport, type SentryTransportOptions } from './adapters/sentry-transport.js';
export { enrichSegment } from './formats/enrich/enrich.js';
export { splitBufferedSegment, writeBufferedSegment } from './formats/sentry/buffered-segments.js';
export {
  type EnvelopeItem,
  type EnvelopeOptions,
  type EnvelopeResult,
  readEnvelope,
} from './formats/sentry/envelope.js';
export { readIngestSpan } from './formats/sentry/ingest-spans.js';
export type { IngestOptions, ReadResult } from './formats/read-result.js';
export { sentryReporter } from './telemetry/sentry.js';
