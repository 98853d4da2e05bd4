import type { Span } from '../types.js';

/** What a reader found in an input that holds many spans. One bad span never fails the others. */
export interface ReadResult {
  /** Each payload is an `ingest-spans` message in the current form, unless the option `payload` asks for OTLP. */
  spans: Span[];
  /** `index` is the span's place among all the spans of the input, good and bad. */
  rejected: { index: number; message: string }[];
  /** Optional fields, such as links or attributes, that were left out for a fault. Absent when there were none. */
  droppedParts?: { count: number; first: string };
  /** Some text was not valid Unicode, and now has U+FFFD in that place. */
  hasReplacedText?: true;
  /** The input is OTLP for this signal, and has no traces. */
  otherSignal?: 'logs' | 'metrics' | 'profiles';
}

/** Fields that an `ingest-spans` message requires and that senders do not know. */
export interface IngestOptions {
  /** Default 0. */
  organizationId?: number | undefined;
  /** Default 90. */
  retentionDays?: number | undefined;
  /** When the input arrived, in Unix seconds. Defaults to an envelope's `sent_at`, or else each span's end. */
  received?: number | undefined;
  /** @internal Gives a span that has no end with NaN for it. A buffer that samples rejects it, but notes its evidence. */
  keepsUnended?: boolean | undefined;
}
