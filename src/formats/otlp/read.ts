import { InvalidInputError } from '../../errors.js';
import type { Span } from '../../types.js';
import { toBuffer } from '../bytes.js';
import { InputProblems } from '../input-problems.js';
import { describeKeys, foreignRefusal, refuseForeignText } from '../foreign.js';
import { toMendedText } from '../json/mended-text.js';
import { parseObjectExactly } from '../json/values.js';
import { isRecoverable, MAX_BATCH_SIZE, tooMuchPayload } from '../limits.js';
import { Fields } from '../protobuf/fields.js';
import type { ReadResult } from '../read-result.js';
import type { OtlpBatch } from './batch.js';
import { SUBJECT } from './checker.js';
import { OtlpCollector, type OtlpOptions } from './collector.js';
import { JsonEncoder } from './json-encoder.js';
import { JsonRequest } from './json-request.js';
import { findOtherSignal, findResourceSpans } from './json-shapes.js';
import { otherSignalIn } from './other-signals.js';
import { ProtobufRequest } from './protobuf-request.js';
import type { OtlpEncoding } from './responses.js';
import { REQUEST } from './schema.js';
import { spanMakerFor } from './span-objects.js';

export type { OtlpOptions, OtlpPayload } from './collector.js';
export { type OtlpEncoding, writeOtlpResponse, writeOtlpStatus } from './responses.js';

const BYTES_AS_OBJECTS = 32 * 1024 * 1024;

/** A request in columns, before any `Span` is made of it. */
interface OtlpRead {
  batch: OtlpBatch;
  problems: InputProblems;
}

/**
 * Reads an OTLP `ExportTraceServiceRequest` in JSON, or the same resources as Tempo, Jaeger or a logging exporter
 * wraps them.
 *
 * @throws InvalidInputError when the input is none of these, or is past a limit
 */
export function readOtlpJson(input: Uint8Array | string, options: OtlpOptions = {}): ReadResult {
  return withSpans(options, () => readJsonBatch(input, options));
}

function readJsonBatch(input: Uint8Array | string, options: OtlpOptions): OtlpRead {
  const problems = new InputProblems();
  const collector = new OtlpCollector(options, problems);
  const text = toMendedText(input, SUBJECT, problems);
  refuseForeignText(text, SUBJECT);
  const record = parseObjectExactly(text, SUBJECT);
  const resources = findResourceSpans(record);
  const other = findOtherSignal(record);
  if (!resources && !other && Object.keys(record).length > 0) {
    const refusal = foreignRefusal(record, SUBJECT) ?? `${SUBJECT} has no resourceSpans: ${describeKeys(record)}`;
    throw new InvalidInputError(refusal);
  }

  const encoder = new JsonEncoder(problems, { isForSentry: options.payload !== 'otlp', capacity: text.length });
  new JsonRequest(collector, encoder).read(resources?.list);
  if (collector.count === 0 && other?.isEmpty === false) problems.notes.otherSignal = other.signal;
  return finish(collector);
}

/**
 * Reads an OTLP `ExportTraceServiceRequest` in protobuf, or a trace as Tempo's API gives it.
 *
 * @throws InvalidInputError when the input is neither, or is past a limit
 */
export function readOtlpProtobuf(input: Uint8Array, options: OtlpOptions = {}): ReadResult {
  return withSpans(options, () => readProtobufBatch(input, options));
}

function readProtobufBatch(input: Uint8Array, options: OtlpOptions): OtlpRead {
  const bytes = toBuffer(input);
  try {
    return readProtobuf(bytes, options);
  } catch (error) {
    const wrapped = isRecoverable(error) ? readWrapped(bytes, options) : undefined;
    if (wrapped) return wrapped;
    throw error;
  }
}

/**
 * Reads a request for a receiver. Its spans stay in columns if they can. Objects each have a copy of their resource, so
 * they are made a few megabytes at a time, as the receiver asks for them.
 */
export function readOtlpBatches(
  input: Uint8Array,
  encoding: OtlpEncoding,
  options: OtlpOptions & { needsObjects: boolean },
): Omit<ReadResult, 'spans'> & { batches: Iterable<OtlpBatch | Span[]> } {
  const makeSpans = spanMakerFor(options);
  const { batch, problems } = (encoding === 'json' ? readJsonBatch : readProtobufBatch)(input, options);
  if (batch.totalSize > MAX_BATCH_SIZE) throw tooMuchPayload(MAX_BATCH_SIZE);
  function* asObjects(): Generator<Span[]> {
    for (const slice of batch.slices(BYTES_AS_OBJECTS)) yield makeSpans(slice, new InputProblems());
  }
  return { batches: options.payload === 'otlp' && !options.needsObjects ? [batch] : asObjects(), ...problems.notes };
}

function withSpans(options: OtlpOptions, read: () => OtlpRead): ReadResult {
  const makeSpans = spanMakerFor(options);
  const { batch, problems } = read();
  return problems.resultWith(makeSpans(batch, problems));
}

function readProtobuf(bytes: Buffer, options: OtlpOptions): OtlpRead {
  const collector = new OtlpCollector(options, new InputProblems());
  const otherSignal = otherSignalIn(bytes);
  if (otherSignal) collector.problems.notes.otherSignal = otherSignal;
  else new ProtobufRequest(collector).read(bytes);
  return finish(collector);
}

/** Tempo's second API has the request in field 1, where a request has its first resource. */
function readWrapped(bytes: Buffer, options: OtlpOptions): OtlpRead | undefined {
  const fields = new Fields(bytes);
  if (!fields.seek(REQUEST.resourceSpans)) return undefined;
  const request = fields.value();
  if (fields.seek(REQUEST.resourceSpans) || fields.fault !== undefined) return undefined;
  try {
    const result = readProtobuf(request, options);
    return result.batch.length > 0 ? result : undefined;
  } catch (error) {
    if (!isRecoverable(error)) throw error;
    return undefined;
  }
}

/** A request may be empty, but an input of another shape must not pass for an empty one. */
function finish(collector: OtlpCollector): OtlpRead {
  const { problems } = collector;
  const oddity = problems.notes.droppedParts?.first;
  if (collector.count > 0 || oddity === undefined) return { batch: collector.finish(), problems };
  throw new InvalidInputError(`${SUBJECT} has no spans, and is not in the shape of OTLP's traces. ${oddity}`);
}
