import { type BatchTrace, originOf } from '../../bytes/span-batch.js';
import { InvalidOptionError } from '../../errors.js';
import type { InputProblems } from '../input-problems.js';
import { isProjectId, toProjectId } from '../ids.js';
import { type JsonObject, parseObjectExactly } from '../json/values.js';
import type { Fields } from '../protobuf/fields.js';
import { ProtobufWriter, varintSize } from '../protobuf/writer.js';
import type { IngestOptions } from '../read-result.js';
import { OtlpBatch, type OtlpOrigin } from './batch.js';
import { Checker, DEPTHS, SUBJECT } from './checker.js';
import { requestPiece, resourcePiece, scopePiece } from './payload.js';
import { RESOURCE, SCOPE_SPANS, TYPES } from './schema.js';
import { NO_END_TIME, OtlpSpan } from './span.js';
import { TraceIndex } from './trace-index.js';
import { ValueWriter } from './value-writer.js';
import { findResourceAttribute, resourceIn } from './values.js';

/** `sentry` is an `ingest-spans` message, as text. `otlp` is the span's own protobuf, with its resource and scope. */
export type OtlpPayload = 'sentry' | 'otlp';

export interface OtlpOptions extends IngestOptions {
  /**
   * Names the project of a resource, given its attributes as plain values; an integer beyond 2^53 comes as text.
   * Without it, or when it returns `undefined`, the project is `service.name`.
   */
  projectOf?: ((resourceAttributes: Record<string, unknown>) => string | number | undefined) | undefined;
  /** What each span's payload is. Default `sentry`. */
  payload?: OtlpPayload | undefined;
}

/** OpenTelemetry's own default for `service.name`. */
const UNNAMED_SERVICE = 'unknown_service';
const SERVICE_NAME = 'service.name';
/** Up to this many, it is quicker to search a trace for each root's parent than to make a set of its ids. */
const FEW_ROOTS = 16;

/** One resource, however often the request repeats it. */
export interface Resource {
  bytes: Buffer;
  piece: Buffer;
  traces: TraceIndex;
}

/** Takes the parts of one request as protobuf, whichever encoding they came in, and fills a batch. */
export class OtlpCollector {
  readonly checker: Checker;
  readonly #projectOf: OtlpOptions['projectOf'];
  readonly #batch = new OtlpBatch();
  readonly #span = new OtlpSpan();
  readonly #keepsUnended: boolean;
  readonly #resources = new Map<string, Resource>();
  /** By trace, the rows that are roots by a guess. */
  readonly #likelyRoots = new Map<BatchTrace, number[]>();
  #requestPiece: Buffer | undefined;
  #scope: { origin: OtlpOrigin; traces: TraceIndex } | undefined;
  #copies: ProtobufWriter | undefined;

  constructor(
    options: OtlpOptions,
    readonly problems: InputProblems,
  ) {
    this.#projectOf = options.projectOf;
    this.#keepsUnended = options.keepsUnended ?? false;
    this.checker = new Checker(problems);
  }

  /** The spans so far, good and bad. */
  get count(): number {
    return this.#batch.length + this.problems.rejectedCount;
  }

  /** Takes the sound fields of a `ResourceSpans`, less its scopes. */
  resource(bytes: Buffer): Resource {
    const key = bytes.toString('latin1');
    let resource = this.#resources.get(key);
    if (!resource) {
      resource = { bytes, piece: resourcePiece(bytes), traces: new TraceIndex(this.#batch, this.#projectIn(bytes)) };
      this.#resources.set(key, resource);
    }
    return resource;
  }

  /** Begins the scope of the spans that follow. */
  beginScope(request: Buffer, { bytes: resource, piece, traces }: Resource, scope: Buffer): void {
    const { pieces, size } = originOf([(this.#requestPiece ??= requestPiece(request)), piece, scopePiece(scope)]);
    this.#scope = { origin: { pieces, size, resource, scope }, traces };
  }

  /** One walk checks the span and finds its fields. Only a span that has to be mended takes more. */
  add(bytes: Buffer, start: number, end: number): void {
    const { checker } = this;
    const span = this.#span.begin(bytes, start, end);
    if (followsLength(span) && checker.isSound(TYPES.span, bytes, start, end, DEPTHS.span, span)) return this.#addRow();
    const fields = checker.admit(TYPES.span, bytes, start, end, DEPTHS.span);
    if (typeof fields === 'string') this.reject(fields);
    else this.addSound(fields);
  }

  addSound({ bytes, end: start, limit }: Fields): void {
    const copies = (this.#copies ??= new ProtobufWriter(bytes.length));
    copies.sized(SCOPE_SPANS.spans, bytes, start, limit);
    const span = this.#span.begin(copies.bytes, copies.length - (limit - start), copies.length);
    for (const fields = span.fields(); fields.next();) span.note(fields);
    this.#addRow();
  }

  reject(message: string): void {
    this.problems.reject(this.#batch.length, message);
  }

  /** Counts something that may have held spans in a shape that OTLP does not have. */
  dropUnknownField(owner: string, field: string): void {
    this.problems.dropField(`A ${owner} without spans was dropped: it has the unknown field ${field}`);
  }

  finish(): OtlpBatch {
    for (const [trace, rows] of this.#likelyRoots) joinLocalParents(this.#batch, trace, rows);
    return this.#batch;
  }

  #addRow(): void {
    const span = this.#span;
    const { origin, traces } = this.#scope!;
    const { fault } = span;
    const isKeptUnended = fault === NO_END_TIME && this.#keepsUnended;
    if (fault !== undefined && !isKeptUnended) {
      if (span.hasTraceId) this.#batch.addRejected(traces.projectId, span, origin);
      return this.reject(fault);
    }
    const trace = traces.of(span);
    const row = this.#batch.addOtlp(trace, span, origin);
    if (isKeptUnended) this.#batch.endTimes[row] = NaN;
    if (span.isRoot === 'likely' && !this.#likelyRoots.get(trace)?.push(row)) this.#likelyRoots.set(trace, [row]);
  }

  #projectIn(resourceSpans: Buffer): string | number {
    const mapped = this.#projectOf?.(plainAttributes(resourceSpans));
    if (mapped != null && !isProjectId(mapped)) {
      throw new InvalidOptionError('projectOf', 'must return a whole number, a name or undefined');
    }
    const project = mapped ?? serviceNameIn(resourceSpans);
    if (!isProjectId(project)) return UNNAMED_SERVICE;
    if (typeof project === 'number') return project;
    // As the project reads back from a payload.
    return String(Number(project)) === project && isProjectId(Number(project)) ? Number(project) : toProjectId(project);
  }
}

/** Whether the bytes before a span are its length in the shortest form, as its payload has it. */
function followsLength({ bytes, start, end }: OtlpSpan): boolean {
  let rest = end - start;
  let at = start - varintSize(rest);
  for (; rest >= 0x80; rest >>>= 7) if (bytes[at++] !== ((rest & 0x7f) | 0x80)) return false;
  return bytes[at] === rest;
}

/** A guess gives way where the request shows the parent under the same resource. */
function joinLocalParents(batch: OtlpBatch, { rows }: BatchTrace, likelyRoots: number[]): void {
  const { ids } = batch;
  const many = likelyRoots.length > FEW_ROOTS ? new Set(rows.map((row) => ids.text(batch.spanId(row)))) : undefined;
  for (const root of likelyRoots) {
    const parent = batch.parentId(root);
    const isParent = (row: number): boolean => ids.compare(batch.spanId(row), parent) === 0;
    if (!isParent(root) && (many?.has(ids.text(parent)) ?? rows.some(isParent))) batch.isSegmentSpan[root] = false;
  }
}

/** A name that is not text counts as it is written in a payload. */
function serviceNameIn(resourceSpans: Buffer): unknown {
  const name = findResourceAttribute(resourceSpans, SERVICE_NAME);
  return name === undefined || typeof name === 'string' ? name : plainAttributes(resourceSpans)[SERVICE_NAME];
}

function plainAttributes(resourceSpans: Buffer): JsonObject {
  const out = new ValueWriter();
  out.object(resourceIn(resourceSpans), RESOURCE.attributes, false);
  // The round trip turns wide integers into text.
  return JSON.parse(JSON.stringify(parseObjectExactly(out.textFrom(0), SUBJECT))) as JsonObject;
}
