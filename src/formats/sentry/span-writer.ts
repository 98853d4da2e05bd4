import type { SegmentSpan } from '../../types.js';
import type { ByteWriter } from '../../bytes/byte-writer.js';
import { toBuffer } from '../bytes.js';
import { writeProjectId } from '../ids.js';
import { Edits } from '../json/edits.js';
import { OutlinedObject } from '../json/outlined.js';
import { isObject } from '../json/values.js';
import { PayloadConverter } from '../otlp/payload-converter.js';
import { type Delivery, type Placement, placerOf } from '../placement.js';
import { editAttributes } from './attribute-edits.js';
import { bareValue, SEGMENT_ID_ATTRIBUTE } from './attributes.js';
import type { IngestFields } from './ingest-fields.js';

/** Writes the spans of one delivery as `buffered-segments` has them: each on one line, and naming its segment. */
export class SpanWriter {
  readonly #delivery: Delivery;
  readonly #out: ByteWriter;
  readonly #placementOf: (index: number) => Placement;
  readonly #converter: PayloadConverter;

  constructor(delivery: Delivery, out: ByteWriter, ingest: IngestFields) {
    this.#converter = new PayloadConverter(ingest);
    this.#delivery = delivery;
    this.#out = out;
    this.#placementOf = placerOf(delivery);
  }

  write(index: number): void {
    const placement = this.#placementOf(index);
    const message = this.#messageOf(this.#delivery.spans[index]!, placement);
    const edits = new Edits(message.outline.bytes);
    const added =
      setSegmentId(message, placement.segmentId, edits) + set(message, 'is_segment', placement.isRoot, edits);
    edits.append(message, message.outline.bytes.length, added);
    edits.writeTo(this.#out);
  }

  #messageOf(span: SegmentSpan, placement: Placement): OutlinedObject {
    const payload = toBuffer(span.payload);
    const message = OutlinedObject.of(payload);
    if (message?.outline.isTidy) return message;
    const bytes = message
      ? Buffer.from(toOneLine(message.outline.bytes.toString()))
      : (this.#converter.convert(payload, placement) ?? Buffer.from(this.#standIn(span, payload, placement)));
    return OutlinedObject.of(bytes)!;
  }

  #standIn(span: SegmentSpan, payload: Buffer, { projectId }: Placement): string {
    const fields = {
      trace_id: this.#delivery.traceId,
      span_id: span.spanId,
      parent_span_id: span.parentSpanId,
      end_timestamp: span.endTimestampPrecise,
      payload_base64: payload.toString('base64'),
    };
    return `{"project_id":${writeProjectId(projectId)},${JSON.stringify(fields).slice(1)}`;
  }
}

function toOneLine(json: string): string {
  // Valid JSON has raw line breaks only between its tokens.
  return json.replace(/[\r\n][\r\n\t ]*/g, '').trim();
}

// Each of these edits the members that are there, and gives the text of those that have to be added.

/** Puts the id where the message's form has it, and wherever else the message already names a segment. */
function setSegmentId(message: OutlinedObject, segmentId: string, edits: Edits): string {
  const member = message.find('attributes');
  const attributes = message.objectAt(member);
  const current = attributes?.get(SEGMENT_ID_ATTRIBUTE);
  const isOlderForm = message.has('end_timestamp_precise');
  const takesAttribute =
    (!member || attributes !== undefined || message.isNull(member)) &&
    (!isOlderForm || message.has('end_timestamp') || bareValue(current) !== undefined);
  const takesField = isOlderForm || !takesAttribute || message.has('segment_id');

  const isRight = isObject(current) && current.value === segmentId;
  const added = takesAttribute && !isRight ? editAttributes(message, [[SEGMENT_ID_ATTRIBUTE, segmentId]], edits) : '';
  return takesField ? added + set(message, 'segment_id', segmentId, edits) : added;
}

function set(object: OutlinedObject, key: string, value: string | boolean, edits: Edits): string {
  return object.get(key) === value ? '' : edits.set(object, key, JSON.stringify(value));
}
