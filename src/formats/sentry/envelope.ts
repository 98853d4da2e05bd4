import { InvalidInputError, InvalidOptionError } from '../../errors.js';
import { toBuffer } from '../bytes.js';
import { InputProblems } from '../input-problems.js';
import { toMendedText } from '../json/mended-text.js';
import { type Attributes, segmentIdIn } from './attributes.js';
import { parseDsn } from './dsn.js';
import { type EnvelopeItem, readEnvelopeHeader, readEnvelopeItems } from './envelope-items.js';
import { isError, isTraced } from './error-event.js';
import { isProjectId } from '../ids.js';
import { isObject, type JsonObject, mustBe, objectOrEmpty, parseObject, parseObjectAsWritten } from '../json/values.js';
import type { IngestOptions, ReadResult } from '../read-result.js';
import { convertClassicSpan, convertStreamedSpan } from './sdk-spans.js';
import { type ProjectNames, serviceIn } from './service.js';
import { SpanCollector } from './span-collector.js';
import { secondsOf } from './time.js';
import { collectErrorEvent, collectTransaction } from './transaction.js';

export type { EnvelopeItem };

export interface EnvelopeOptions extends IngestOptions {
  /** Defaults to the project in the header's `dsn`, or else 0. */
  projectId?: string | number | undefined;
  /** Names the service behind each project, for spans whose program set no `service.name`. */
  projectNames?: ProjectNames | undefined;
  /** Also gives a span without duration for each error event of a trace, with the status `error` and the exception. */
  errorsAsSpans?: boolean | undefined;
  /** Takes each item that holds no spans, such as an error or an attachment, once the whole envelope has been read. */
  onItem?: ((item: EnvelopeItem) => void) | undefined;
}

export interface EnvelopeResult extends ReadResult {
  header: Record<string, unknown>;
  /** How many items were neither spans nor transactions. */
  otherItems: number;
  /** Of those, the error events, and how many of them became spans. Absent when there were none. */
  errorEvents?: { count: number; asSpans: number };
}

const STREAMED_SPANS = 'application/vnd.sentry.items.span.v2+json';

/**
 * Reads the spans of a Sentry envelope: streamed span items, transactions and standalone spans.
 *
 * @throws InvalidInputError when the envelope's framing is broken, or it is past a limit
 */
export function readEnvelope(input: Uint8Array | string, options: EnvelopeOptions = {}): EnvelopeResult {
  const bytes = toBuffer(input);
  const problems = new InputProblems();
  const { header, end } = readEnvelopeHeader(bytes, problems);
  const projectId = options.projectId ?? parseDsn(header.dsn)?.projectId ?? 0;
  if (!isProjectId(projectId)) throw new InvalidOptionError('projectId', 'must be a whole number or a name');
  const collector = new SpanCollector(
    projectId,
    { ...options, received: options.received ?? secondsOf(header.sent_at) },
    problems,
  );

  let number = 0;
  let otherItems = 0;
  const errorEvents = { count: 0, asSpans: 0 };
  for (const item of readEnvelopeItems(bytes, end, problems)) {
    number++;
    if (holdsSpans(item)) collector.attempt(() => collectItem(item, collector), `Item ${number}: `);
    else otherItems++;
    const error = errorEventIn(item);
    if (!error) continue;
    errorEvents.count++;
    if (!options.errorsAsSpans || !isTraced(error, header)) continue;
    errorEvents.asSpans++;
    collectErrorEvent(error, collector);
  }

  // A second pass, so that the hook sees nothing of an envelope that is refused.
  if (options.onItem && otherItems > 0) {
    for (const item of readEnvelopeItems(bytes, end)) if (!holdsSpans(item)) options.onItem(item);
  }
  return { ...collector.result, header, otherItems, ...(errorEvents.count > 0 && { errorEvents }) };
}

function holdsSpans({ type }: EnvelopeItem): boolean {
  return type === 'span' || type === 'transaction';
}

/** An event that cannot be read is passed over, as every other item is. */
function errorEventIn({ type, payload }: EnvelopeItem): JsonObject | undefined {
  if (type !== 'event') return undefined;
  try {
    const event = parseObject(toMendedText(payload, 'The event'), 'The event');
    return isError(event) ? event : undefined;
  } catch (error) {
    if (error instanceof InvalidInputError) return undefined;
    throw error;
  }
}

function collectItem({ type, header, payload }: EnvelopeItem, into: SpanCollector): void {
  const subject = `The ${type} payload`;
  const body = parseObjectAsWritten(toMendedText(payload, subject, into.problems), subject);
  if (type === 'transaction') {
    collectTransaction(body, into);
  } else if (header.content_type === STREAMED_SPANS || (body.items !== undefined && body.span_id === undefined)) {
    if (!Array.isArray(body.items)) throw mustBe('items', 'an array', body.items);
    collectStreamedSpans(body.items, into);
  } else {
    into.addSingle(body, 'timestamp', convertClassicSpan);
  }
}

function collectStreamedSpans(spans: unknown[], into: SpanCollector): void {
  const services = new Map<unknown, string | null>();
  for (const { is_segment, span_id, attributes } of spans.filter(isObject)) {
    if (is_segment === true) services.set(span_id, serviceIn(objectOrEmpty(attributes) as Attributes) ?? null);
  }
  for (const span of spans) {
    const rootService = services.get(segmentIdIn(objectOrEmpty(span).attributes));
    into.addSingle(span, 'end_timestamp', convertStreamedSpan, rootService);
  }
}
