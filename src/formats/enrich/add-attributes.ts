// Sets attributes in a payload of either format, and leaves all its other bytes as they are.
import { ByteWriter } from '../../bytes/byte-writer.js';
import { Edits } from '../json/edits.js';
import { OutlinedObject, trim } from '../json/outlined.js';
import { findSpan } from '../otlp/payload.js';
import { KEY_VALUE, SPAN, VALUE } from '../otlp/schema.js';
import { lastText } from '../otlp/values.js';
import type { Fields } from '../protobuf/fields.js';
import { ProtobufWriter } from '../protobuf/writer.js';
import { editAttributes, type NewAttribute, type Scalar } from '../sentry/attribute-edits.js';

/** A guess at the room that one takes. */
const ATTRIBUTE_BYTES = 96;

/** A payload that has no place for attributes comes back as it is. */
export function withAttributes(payload: Buffer, attributes: readonly NewAttribute[]): Buffer {
  if (attributes.length === 0) return payload;
  const capacity = payload.length + attributes.length * ATTRIBUTE_BYTES;
  const span = findSpan(payload);
  return (span ? editOtlp(span, attributes, capacity) : editMessage(payload, attributes, capacity)) ?? payload;
}

function editMessage(payload: Buffer, attributes: readonly NewAttribute[], capacity: number): Buffer | undefined {
  const message = OutlinedObject.of(payload);
  if (!message || !takesAttributes(message)) return undefined;
  const { bytes } = message.outline;
  const edits = new Edits(bytes);
  edits.append(message, trim(bytes, bytes.length), editAttributes(message, attributes, edits));
  const out = new ByteWriter(capacity);
  // The outline starts after a byte-order mark.
  out.copy(payload, 0, payload.length - bytes.length);
  edits.writeTo(out);
  return out.written();
}

/** PHP writes an empty object as an empty array. */
function takesAttributes(message: OutlinedObject): boolean {
  const member = message.find('attributes');
  return !member || message.objectAt(member) !== undefined || /^(?:null|\[\s*\])$/.test(message.textAt(member));
}

function editOtlp(span: Fields, attributes: readonly NewAttribute[], capacity: number): Buffer | undefined {
  const out = new ProtobufWriter(capacity);
  out.copy(span.bytes, 0, span.tagStart);
  const start = out.open(span.tag);
  const fields = span.inner();
  while (fields.next()) {
    // OTLP allows each key once.
    const key = fields.tag === SPAN.attributes ? lastText(fields.inner(), KEY_VALUE.key) : undefined;
    if (!attributes.some(([newKey]) => newKey === key)) out.copy(fields.bytes, fields.tagStart, fields.end);
  }
  if (fields.fault !== undefined) return undefined;
  for (const [key, value] of attributes) writePair(out, key, value);
  out.close(start);
  return out.written();
}

function writePair(out: ProtobufWriter, key: string, value: Scalar): void {
  const pairStart = out.open(SPAN.attributes);
  out.string(KEY_VALUE.key, key);
  const valueStart = out.open(KEY_VALUE.value);
  if (typeof value === 'string') out.string(VALUE.string, value);
  else if (typeof value === 'boolean') out.integer(VALUE.bool, Number(value));
  else if (typeof value === 'bigint') out.integer(VALUE.int, value);
  else out.double(VALUE.double, value);
  out.close(valueStart);
  out.close(pairStart);
}
