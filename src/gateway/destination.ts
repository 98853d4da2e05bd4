import { type OtlpSinkOptions, SINK_DEFAULTS } from '../adapters/otlp-sink/options.js';
import { createOtlpSink } from '../adapters/otlp-sink/sink.js';
import { countOf } from '../counts.js';
import { DeliveryError, quote, SpansBufferError } from '../errors.js';
import type { FlushOptions, SegmentCallback } from '../types.js';

/** Where segments go: to a back end, or to a callback. */
export interface Destination {
  callback: SegmentCallback;
  /** How to run the callback. */
  flushOptions: Omit<FlushOptions, 'now'>;
  counts: DestinationCounts;
}

export interface DestinationCounts {
  /** The segments that the destination took. */
  segments: number;
  /** The spans of those that the back end then rejected. */
  rejectedSpans: number;
  /** The segments that sampling kept from it. */
  sampledOut: number;
}

/** A segment keeps its callback until the back end answers, so each request needs enough callbacks to fill it. */
const SEGMENTS_PER_REQUEST = 1024;
/** The sink paces its requests itself. A long back-off on top would only delay the catching up after an outage. */
const MAX_RETRY_DELAY_MS = 5000;

export function handTo(onSegment: SegmentCallback, onError: (error: Error) => void): Destination {
  const counts = { segments: 0, rejectedSpans: 0, sampledOut: 0 };
  return {
    async callback(segment, context) {
      await onSegment(segment, context);
      counts.segments++;
    },
    flushOptions: { onError },
    counts,
  };
}

export function forwardTo(options: OtlpSinkOptions, onError: (error: Error) => void): Destination {
  const sink = createOtlpSink({
    ...options,
    onError: options.onError ?? onError,
    onPartialSuccess(partial) {
      const { rejectedSpans, errorMessage } = partial;
      counts.rejectedSpans += rejectedSpans;
      if (options.onPartialSuccess) return options.onPartialSuccess(partial);
      const what = rejectedSpans > 0 ? `rejected ${countOf(rejectedSpans, 'span')}` : 'warns';
      onError(new Error(`The back end ${what}: ${quote(errorMessage)}.`));
    },
  });
  const { callback, counts } = handTo(sink, onError);
  const segmentsAtOnce = (options.concurrency ?? SINK_DEFAULTS.concurrency) * SEGMENTS_PER_REQUEST;
  return {
    callback,
    flushOptions: {
      concurrency: segmentsAtOnce,
      limit: segmentsAtOnce,
      keepsPieces: true,
      maxRetryDelayMs: MAX_RETRY_DELAY_MS,
      // A failing back end is one fact, however many segments wait for it.
      onError: (error) =>
        onError(error instanceof DeliveryError && isBackEndFailure(error.cause) ? error.cause : error),
    },
    counts,
  };
}

function isBackEndFailure(error: unknown): error is SpansBufferError {
  return error instanceof SpansBufferError && error.code === 'BACK_END_FAILED';
}
