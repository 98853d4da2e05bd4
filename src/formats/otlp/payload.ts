// The payload that keeps a span as OTLP. It is stored, so this layout can never change; another needs another mark.
//
//   ff 4f 54 01   the mark. No UTF-8 text, and so no JSON, has the byte ff.
//   field 1       the ExportTraceServiceRequest, less its resources
//   field 2       the ResourceSpans, less its scopes
//   field 3       the ScopeSpans, less its spans
//   field 4       the Span
//
// The fields are protobuf's, each once and in this order. All before the span is the same for the spans of one scope.
import { Fields, SIZED, tagOf } from '../protobuf/fields.js';
import { ProtobufWriter, sizedFieldSize } from '../protobuf/writer.js';

const MARK = Buffer.from([0xff, 0x4f, 0x54, 0x01]);
const ORIGIN_TAGS = [1, 2, 3].map((number) => tagOf(number, SIZED));
const SPAN_TAG = tagOf(4, SIZED);

/** What lies around a span in its request. Each is the fields of one message. */
export interface Origin {
  request: Buffer;
  resource: Buffer;
  scope: Buffer;
}

export function isOtlpPayload(payload: Uint8Array): boolean {
  return payload[0] === MARK[0] && payload[1] === MARK[1] && payload[2] === MARK[2] && payload[3] === MARK[3];
}

// A payload in the pieces that a batch shares among its spans. After these three come the span's length and its fields.
export function requestPiece(request: Buffer): Buffer {
  const out = new ProtobufWriter(MARK.length + sizedFieldSize(request.length));
  out.copy(MARK);
  out.sized(ORIGIN_TAGS[0]!, request);
  return out.written();
}

export function resourcePiece(resource: Buffer): Buffer {
  const out = new ProtobufWriter(sizedFieldSize(resource.length));
  out.sized(ORIGIN_TAGS[1]!, resource);
  return out.written();
}

export function scopePiece(scope: Buffer): Buffer {
  const out = new ProtobufWriter(sizedFieldSize(scope.length) + 1);
  out.sized(ORIGIN_TAGS[2]!, scope);
  out.byte(SPAN_TAG);
  return out.written();
}

/** Finds the span, as the current field; the prefix ends at its `tagStart`. Gives nothing for any other payload. */
export function findSpan(payload: Buffer): Fields | undefined {
  if (!isOtlpPayload(payload)) return undefined;
  const fields = new Fields(payload, MARK.length);
  for (const tag of ORIGIN_TAGS) if (!fields.next() || fields.tag !== tag) return undefined;
  return fields.next() && fields.tag === SPAN_TAG && fields.end === payload.length ? fields : undefined;
}

/** The fields of the `ResourceSpans`, in a payload where `findSpan` found a span. */
export function findResource(payload: Buffer): Fields {
  const fields = new Fields(payload, MARK.length);
  fields.seek(ORIGIN_TAGS[1]!);
  return fields.inner();
}

function readOrigin(payload: Buffer): Origin {
  const fields = new Fields(payload, MARK.length);
  const next = (): Buffer => (fields.next(), fields.value());
  return { request: next(), resource: next(), scope: next() };
}

/** Takes the three pieces of a payload that `requestPiece` and the other two made. */
export function originInPieces([request, resource, scope]: readonly Buffer[]): Origin {
  const valueAt = (piece: Buffer, at: number): Buffer => {
    const fields = new Fields(piece, at);
    fields.next();
    return fields.value();
  };
  return { request: valueAt(request!, MARK.length), resource: valueAt(resource!, 0), scope: valueAt(scope!, 0) };
}

/** Makes a value once for each origin among payloads, which mostly come in runs of the same one. */
export class ByOrigin<Value> {
  readonly #make: (origin: Origin) => Value;
  readonly #values = new Map<string, Value>();
  #last: { payload: Buffer; prefixEnd: number; value: Value } | undefined;

  constructor(make: (origin: Origin) => Value) {
    this.#make = make;
  }

  of({ bytes: payload, tagStart: prefixEnd }: Fields): Value {
    const last = this.#last;
    if (last?.prefixEnd === prefixEnd && payload.compare(last.payload, 0, prefixEnd, 0, prefixEnd) === 0) {
      return last.value;
    }
    const key = payload.toString('latin1', 0, prefixEnd);
    if (!this.#values.has(key)) this.#values.set(key, this.#make(readOrigin(payload)));
    const value = this.#values.get(key) as Value;
    this.#last = { payload, prefixEnd, value };
    return value;
  }
}
