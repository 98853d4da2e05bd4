// Writes into a payload of either format what a sampler has to say of its span. All else in it stays as it is.
import { ByteWriter } from '../bytes/byte-writer.js';
import { Edits } from './json/edits.js';
import { OutlinedObject, trim } from './json/outlined.js';
import { SCOPE_PREFIX, typedText } from './otlp/inherited.js';
import { ByOrigin, findSpan, requestPiece, resourcePiece, scopePiece } from './otlp/payload.js';
import { KEY_VALUE, SCOPE, SCOPE_SPANS, SPAN, VALUE } from './otlp/schema.js';
import { lastText, messageIn } from './otlp/values.js';
import { Fields } from './protobuf/fields.js';
import { ProtobufWriter, sizedFieldSize } from './protobuf/writer.js';
import { textOf } from './sentry/message.js';

export interface Annotations {
  /** Gives a span's new `tracestate` from the one that it has. */
  traceState: (state: string) => string;
  /** Text attributes for the span's scope. They replace any of the same key. No key needs escaping in JSON. */
  scopeAttributes: ReadonlyMap<string, string>;
}

/** Use one for the spans of a trace: it rewrites each scope once. A payload of no known format stays as it is. */
export function annotator(annotations: Annotations): (payload: Buffer) => Buffer {
  const prefixes = new ByOrigin(({ request, resource, scope }) => {
    const annotated = withAttributes(scope, annotations.scopeAttributes);
    return Buffer.concat([requestPiece(request), resourcePiece(resource), scopePiece(annotated)]);
  });
  return (payload) => {
    const found = findSpan(payload);
    if (found) {
      const [prefix, span] = [prefixes.of(found), withTraceState(found, annotations.traceState)];
      const out = new ProtobufWriter(prefix.length + sizedFieldSize(span.length));
      // The prefix ends with the span's tag.
      out.copy(prefix, 0, prefix.length - 1);
      out.sized(found.tag, span);
      return out.written();
    }
    const message = OutlinedObject.of(payload);
    return message ? annotateMessage(message, annotations) : payload;
  };
}

function withTraceState(span: Fields, change: Annotations['traceState']): Buffer {
  const before = lastText(span.inner(), SPAN.traceState);
  const after = change(before);
  if (after === before) return span.value();
  const out = new ProtobufWriter(span.end - span.start + after.length + 8);
  copyFields(out, span.inner(), ({ tag }) => tag !== SPAN.traceState);
  out.string(SPAN.traceState, after);
  return out.written();
}

function withAttributes(scopeSpans: Buffer, attributes: Annotations['scopeAttributes']): Buffer {
  if (attributes.size === 0) return scopeSpans;
  const out = new ProtobufWriter();
  const scope = out.open(SCOPE_SPANS.scope);
  copyFields(
    out,
    messageIn(new Fields(scopeSpans), SCOPE_SPANS.scope),
    (field) => field.tag !== SCOPE.attributes || !attributes.has(lastText(field.inner(), KEY_VALUE.key)),
  );
  for (const [key, text] of attributes) {
    const pair = out.open(SCOPE.attributes);
    out.string(KEY_VALUE.key, key);
    const value = out.open(KEY_VALUE.value);
    out.string(VALUE.string, text);
    out.close(value);
    out.close(pair);
  }
  out.close(scope);
  copyFields(out, new Fields(scopeSpans), ({ tag }) => tag !== SCOPE_SPANS.scope);
  return out.written();
}

function copyFields(out: ProtobufWriter, fields: Fields, isWanted: (field: Fields) => boolean): void {
  while (fields.next()) if (isWanted(fields)) out.copy(fields.bytes, fields.tagStart, fields.end);
}

/** An `ingest-spans` message has its scope's attributes among its own, under a prefix. */
function annotateMessage(message: OutlinedObject, { traceState, scopeAttributes }: Annotations): Buffer {
  const { bytes } = message.outline;
  const edits = new Edits(bytes);
  const before = textOf(message.get('trace_state'));
  const after = traceState(before);
  let added = after === before ? '' : edits.set(message, 'trace_state', JSON.stringify(after));

  const member = message.find('attributes');
  const attributes = message.objectAt(member);
  const members = [...scopeAttributes].map(([key, text]) => [SCOPE_PREFIX + key, typedText(text)] as const);
  if (attributes) {
    edits.append(attributes, member!.end, members.map(([key, json]) => edits.set(attributes, key, json)).join(''));
  } else if (members.length > 0) {
    added += edits.set(message, 'attributes', `{${members.map(([key, json]) => `"${key}":${json}`).join(',')}}`);
  }
  edits.append(message, trim(bytes, bytes.length), added);

  const out = new ByteWriter(bytes.length + 256);
  edits.writeTo(out);
  return out.written();
}
