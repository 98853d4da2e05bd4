import { checkBoolean, checkFunction, checkObject } from '../../buffer/checks.js';
import { enrichSegment } from '../../formats/enrich/enrich.js';
import { splitBufferedSegment, splitRemainder, writeBufferedSegment } from '../../formats/sentry/buffered-segments.js';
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

type Headers = Record<string, string>;
type Sink = (segment: Segment, context?: CallbackContext) => Promise<void>;

/** Makes a flusher's callback that writes `buffered-segments`. It resolves once the broker has the whole segment. */
export function createSegmentSink(options: SegmentSinkOptions): Sink {
  checkObject('options', options);
  const { topic = OUTPUT_TOPIC, enrich = false, onOversizedSpan } = options;
  const sink = segmentSinkOn(new TopicWriter({ ...options, topic }), checkFunction('onOversizedSpan', onOversizedSpan));
  checkBoolean('enrich', enrich);
  return async (segment, context) => {
    context?.signal.throwIfAborted();
    await sink(enrich ? enrichSegment(segment) : segment, context);
  };
}

export function segmentSinkOn(writer: TopicWriter, onOversizedSpan: SegmentSinkOptions['onOversizedSpan']): Sink {
  return (segment, context) => {
    const { key, headers, overhead } = envelopeOf(segment);
    const inParts = (): Promise<void> => sendInParts(writer, segment, onOversizedSpan, context);
    const payloadBytes = segment.spans.reduce((bytes, { payload }) => bytes + payload.length, 0);
    if (segment.spans.length === 0 || overhead + payloadBytes > writer.limitBytes) return inParts();

    const value = writeBufferedSegment(segment);
    if (overhead + value.length > writer.limitBytes) return inParts();
    return writer.write({ key, value, headers }, inParts);
  };
}

function envelopeOf({ traceId: key, deliveryId }: Segment): { key: string; headers: Headers; overhead: number } {
  const headers = { 'delivery-id': deliveryId };
  return { key, headers, overhead: overheadBytes(key, headers) };
}

/** Sends parts in order. When the topic refuses one for its size, what is left is split again, and numbered on. */
async function sendInParts(
  writer: TopicWriter,
  segment: Segment,
  onOversizedSpan: SegmentSinkOptions['onOversizedSpan'],
  context: CallbackContext | undefined,
): Promise<void> {
  const { key, headers, overhead } = envelopeOf(segment);
  let rest = segment;
  let sentParts = 0;

  function split(): Buffer[] {
    const maxBytes = Math.max(writer.limitBytes - overhead, 1);
    if (sentParts > 0) return splitRemainder(rest, maxBytes, sentParts);
    return rest.spans.length > 0 ? splitBufferedSegment(rest, maxBytes) : [];
  }

  async function leaveOut(spans: SegmentSpan[]): Promise<void> {
    for (const span of spans) await onOversizedSpan(span, segment);
    rest = { ...without(rest, spans), droppedSpans: rest.droppedSpans + spans.length };
  }

  /** Resolves to the index of the part that was too large, if any. */
  async function send(values: Buffer[]): Promise<number | undefined> {
    for (const [index, value] of values.entries()) {
      context?.signal.throwIfAborted();
      try {
        await writer.write({ key, value, headers });
      } catch (error) {
        if (isTooLarge(error) && rest.spans.length > 0) return index;
        throw error;
      }
    }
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

    const refused = await send(values);
    if (refused === undefined) return;
    const parts = spansOfParts(rest, values);
    if (refused > 0) rest = { ...without(rest, parts.slice(0, refused).flat()), droppedSpans: 0 };
    if (parts[refused]!.length === 1) await leaveOut(parts[refused]!);
    sentParts += refused;
  }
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
