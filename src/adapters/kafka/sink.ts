import { checkBoolean, checkFunction, checkObject } from '../../buffer/checks.js';
import { enrichSegment } from '../../formats/enrich/enrich.js';
import { splitBufferedSegment, splitRemainder } from '../../formats/sentry/buffered-segments.js';
import type { CallbackContext, Segment, SegmentSpan } from '../../types.js';
import type { KafkaProducer } from './client.js';
import { isTooLarge } from './failures.js';
import { OUTPUT_TOPIC } from './names.js';
import { overheadBytes, TopicWriter } from './topic-writer.js';

export interface SegmentSinkOptions {
  /** A connected producer. Both clients wait for all in-sync replicas unless told otherwise. */
  producer: KafkaProducer;
  /** Default `buffered-segments`. */
  topic?: string | undefined;
  /** The largest message to try, before compression. A topic's lower limit is found out. Default 1 000 000. */
  maxMessageBytes?: number | undefined;
  /** One of KafkaJS's `CompressionTypes`. Default none. Confluent's producer takes this in its own settings. */
  compression?: number | undefined;
  /** Gives each span its exclusive time and its root's shared attributes, as `enrichSegment` does. Default false. */
  enrich?: boolean | undefined;
  /** Takes a span that fits in no message. The segment is sent without it, once this resolves. */
  onOversizedSpan: (span: SegmentSpan, segment: Segment) => unknown;
}

type Sink = (segment: Segment, context?: CallbackContext) => Promise<void>;

/** Makes a flusher's callback that writes `buffered-segments`. It resolves once the broker has the whole segment. */
export function createSegmentSink(options: SegmentSinkOptions): Sink {
  checkObject('options', options);
  const { topic = OUTPUT_TOPIC, enrich = false, onOversizedSpan } = options;
  const sink = segmentSinkOn(new TopicWriter({ ...options, topic }), checkFunction('onOversizedSpan', onOversizedSpan));
  return checkBoolean('enrich', enrich) ? (segment, context) => sink(enrichSegment(segment), context) : sink;
}

export function segmentSinkOn(writer: TopicWriter, onOversizedSpan: SegmentSinkOptions['onOversizedSpan']): Sink {
  return async (segment, context) => {
    const key = segment.traceId;
    const headers = { 'delivery-id': segment.deliveryId };
    const overhead = overheadBytes(key, headers);
    let rest = segment;
    let sentParts = 0;

    async function leaveOut(spans: SegmentSpan[]): Promise<void> {
      for (const span of spans) await onOversizedSpan(span, segment);
      rest = { ...without(rest, spans), droppedSpans: rest.droppedSpans + spans.length };
    }

    /** Sends parts in order. If the topic refuses one for its size, `rest` is left with what is still to be sent. */
    async function sendParts(values: Buffer[]): Promise<boolean> {
      for (const [index, value] of values.entries()) {
        context?.signal.throwIfAborted();
        try {
          await writer.write({ key, value, headers });
        } catch (error) {
          if (!isTooLarge(error)) throw error;
          const parts = spansOfParts(rest, values);
          const refused = parts[index]!;
          if (refused.length === 0) throw error;
          if (index > 0) rest = { ...without(rest, parts.slice(0, index).flat()), droppedSpans: 0 };
          if (refused.length === 1) await leaveOut(refused);
          sentParts += index;
          return false;
        }
      }
      return true;
    }

    function split(): Buffer[] {
      const maxBytes = Math.max(writer.limitBytes - overhead, 1);
      if (sentParts > 0) return splitRemainder(rest, maxBytes, sentParts);
      return rest.spans.length > 0 ? splitBufferedSegment(rest, maxBytes) : [];
    }

    for (;;) {
      let values = split();
      const tooLarge = spansOver(writer.maxMessageBytes - overhead, rest, values);
      if (tooLarge.length > 0) {
        await leaveOut(tooLarge);
        continue;
      }
      // The topic may well refuse these. They go first, so that no part has yet been sent that counts on them.
      const doubtful = spansOver(writer.limitBytes - overhead, rest, values);
      if (doubtful.length > 0 && values.length > 1) {
        doubtful.sort((a, b) => b.payload.length - a.payload.length);
        rest = { ...rest, spans: [...doubtful, ...without(rest, doubtful).spans] };
        values = split();
      }
      if (await sendParts(values)) return;
    }
  };
}

/** The spans of the parts that are above `maxBytes`. Such a part holds a single span. */
function spansOver(maxBytes: number, segment: Segment, values: Buffer[]): SegmentSpan[] {
  if (values.every((value) => value.length <= maxBytes)) return [];
  return spansOfParts(segment, values).flatMap((spans, index) => (values[index]!.length > maxBytes ? spans : []));
}

function spansOfParts({ spans }: Segment, values: Buffer[]): SegmentSpan[][] {
  let end = 0;
  return values.map((value) => {
    const { length } = (JSON.parse(value.toString()) as { spans: unknown[] }).spans;
    return spans.slice(end, (end += length));
  });
}

function without(segment: Segment, gone: readonly SegmentSpan[]): Segment {
  const goneSpans = new Set(gone);
  const spans = segment.spans.filter((span) => !goneSpans.has(span));
  const hasRootSpan = segment.hasRootSpan && spans.some(({ spanId }) => spanId === segment.segmentId);
  return { ...segment, spans, hasRootSpan };
}
