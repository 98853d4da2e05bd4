import { ByPieces } from '../../bytes/by-pieces.js';
import { PiecedSpan } from '../../bytes/pieced-span.js';
import { InvalidInputError, quote } from '../../errors.js';
import type { Segment, SegmentSpan } from '../../types.js';
import { toBuffer } from '../bytes.js';
import { InputProblems } from '../input-problems.js';
import { type JsonObject, parseObjectAsWritten } from '../json/values.js';
import { isRecoverable } from '../limits.js';
import type { Fields } from '../protobuf/fields.js';
import { ProtobufWriter, sizedFieldSize } from '../protobuf/writer.js';
import { toOtlpMessages } from '../sentry/to-otlp.js';
import { JsonEncoder } from './json-encoder.js';
import { ByOrigin, findSpan, isOtlpPayload, type Origin, originInPieces } from './payload.js';
import { REQUEST, RESOURCE_SPANS, SCOPE_SPANS, TYPES } from './schema.js';

/** A segment holds a payload that is neither OTLP nor one of Sentry's spans. Writing it again will not help. */
export class UnwritableSegmentError extends InvalidInputError {
  override name = 'UnwritableSegmentError';
  /** Names the segment, and holds no payload. */
  readonly segment: Pick<Segment, 'projectId' | 'traceId' | 'segmentId' | 'deliveryId'>;

  constructor(
    /** The segment's place among those that were to be written. */
    readonly index: number,
    { projectId, traceId, segmentId, deliveryId }: Segment,
    spanId: string,
    problem: string,
  ) {
    super(`Span ${quote(spanId)} of trace ${quote(traceId)} cannot be written as OTLP. ${problem}`);
    this.segment = { projectId, traceId, segmentId, deliveryId };
  }
}

/** A `ResourceSpans` or a `ScopeSpans`: its own fields, and its children. */
interface Group<Children> {
  fields: Buffer;
  children: Children;
  size: number;
}

type Range = Pick<Fields, 'bytes' | 'start' | 'end'>;
type ScopeGroup = Group<Range[]>;
type ResourceGroup = Group<Map<string, ScopeGroup>>;

const NOTHING = Buffer.alloc(0);

/**
 * Writes segments as one OTLP `ExportTraceServiceRequest`, with each resource and scope once. An OTLP payload is
 * passed on byte for byte, and one of Sentry's is converted.
 *
 * @throws UnwritableSegmentError for the first segment with a payload that is neither
 */
export function writeOtlpProtobuf(segments: readonly Segment[]): Buffer {
  const request = new Request();
  segments.forEach((segment, index) => {
    for (const span of segment.spans) {
      try {
        request.add(span, segment);
      } catch (error) {
        if (!(error instanceof InvalidInputError)) throw error;
        throw new UnwritableSegmentError(index, segment, span.spanId, error.message);
      }
    }
  });
  return request.write();
}

class Request {
  readonly #unknownFields = new Map<string, Buffer>();
  readonly #resources = new Map<string, ResourceGroup>();
  readonly #scopes = new ByOrigin((origin) => this.#scopeOf(origin));
  readonly #byPieces = new ByPieces((pieces) => this.#scopeOf(originInPieces(pieces)));

  add(span: SegmentSpan, segment: Segment): void {
    if (span instanceof PiecedSpan && span.origin.size > 0) return this.#addPieced(span);
    const payload = toBuffer(span.payload);
    const found = findSpan(payload);
    if (found) return addSpan(this.#scopes.of(found), found);
    if (isOtlpPayload(payload)) throw new InvalidInputError('The payload has the mark of OTLP, but is cut or damaged');

    const fields = parseSentryPayload(payload);
    const messages = toOtlpMessages(fields, span, segment.traceId, span.projectId ?? segment.projectId);
    const encoder = new JsonEncoder(new InputProblems(), { capacity: payload.length });
    const resource = encoder.encode(TYPES.resourceSpans, messages.resourceSpans);
    const scope = encoder.encode(TYPES.scopeSpans, messages.scopeSpans);
    const bytes = encoder.encode(TYPES.span, messages.span);
    addSpan(this.#scopeOf({ request: NOTHING, resource, scope }), { bytes, start: 0, end: bytes.length });
  }

  write(): Buffer {
    let size = 0;
    for (const resource of this.#resources.values()) {
      for (const scope of resource.children.values()) resource.size += sizedFieldSize(scope.size);
      size += sizedFieldSize(resource.size);
    }
    for (const fields of this.#unknownFields.values()) size += fields.length;

    const out = new ProtobufWriter(size);
    for (const resource of this.#resources.values()) {
      out.header(REQUEST.resourceSpans, resource.size);
      out.copy(resource.fields);
      for (const scope of resource.children.values()) {
        out.header(RESOURCE_SPANS.scopeSpans, scope.size);
        out.copy(scope.fields);
        for (const { bytes, start, end } of scope.children) out.sized(SCOPE_SPANS.spans, bytes, start, end);
      }
    }
    for (const fields of this.#unknownFields.values()) out.copy(fields);
    return out.written();
  }

  /** Only an OTLP reader gives a span an origin. Its body is its length and then its fields. */
  #addPieced({ origin, body }: PiecedSpan): void {
    let start = 1;
    while (body[start - 1]! >= 0x80) start++;
    addSpan(this.#byPieces.of(origin.pieces), { bytes: body, start, end: body.length });
  }

  #scopeOf({ request, resource, scope }: Origin): ScopeGroup {
    if (request.length > 0) this.#unknownFields.set(request.toString('latin1'), request);
    const scopes = groupIn(this.#resources, resource, () => new Map<string, ScopeGroup>()).children;
    return groupIn(scopes, scope, (): Range[] => []);
  }
}

function groupIn<Children>(
  groups: Map<string, Group<Children>>,
  fields: Buffer,
  none: () => Children,
): Group<Children> {
  const key = fields.toString('latin1');
  let group = groups.get(key);
  if (!group) groups.set(key, (group = { fields, children: none(), size: fields.length }));
  return group;
}

function addSpan(scope: ScopeGroup, span: Range): void {
  scope.children.push(span);
  scope.size += sizedFieldSize(span.end - span.start);
}

function parseSentryPayload(payload: Buffer): JsonObject {
  let fields: JsonObject | undefined;
  try {
    fields = parseObjectAsWritten(payload, 'The payload');
  } catch (error) {
    // The parser's message cites the payload, which must not reach a log.
    if (!isRecoverable(error)) throw error;
  }
  if (fields?.span_id !== undefined || fields?.name !== undefined) return fields;
  throw new InvalidInputError(
    "The payload is neither OTLP nor one of Sentry's spans, a JSON object with span_id or name",
  );
}
