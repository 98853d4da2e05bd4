import type { OtlpSinkOptions } from '../adapters/otlp-sink/options.js';
import { type Destination, type DestinationCounts, forwardTo, handTo } from '../gateway/destination.js';
import { Log } from '../gateway/log.js';
import { createSegmentPrinter, type Format } from './output.js';
import { countOf, warn } from './views/text.js';

/** The back end if there is one, and otherwise standard output. `failed` aborts when no later segment can be taken. */
export function destinationOf(
  sink: OtlpSinkOptions | undefined,
  format: Format | undefined,
): Destination & { failed: AbortSignal } {
  const onError = new Log(warn).failure;
  if (sink) return { ...forwardTo(sink, onError), failed: new AbortController().signal };
  const { print, failed } = createSegmentPrinter(format);
  return { ...handTo(print, (error) => failed.aborted || onError(error)), failed };
}

/** The end of a sentence that counts the segments which a destination took. */
export function describeCounts({ segments, sampledOut }: DestinationCounts): string {
  const leftOut = sampledOut > 0 ? ` Sampling left out ${countOf(sampledOut, 'segment')}.` : '';
  return `${countOf(segments, 'segment')}.${leftOut}`;
}
