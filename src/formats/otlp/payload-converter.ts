import { InputProblems } from '../input-problems.js';
import { LimitError } from '../limits.js';
import { ingestFieldsOf, type IngestFields } from '../sentry/ingest-fields.js';
import { Checker, DEPTHS } from './checker.js';
import { type Inherited, inheritedFromResource, inheritedFromScope } from './inherited.js';
import { ByOrigin, findSpan, type Origin } from './payload.js';
import { TYPES } from './schema.js';
import { OtlpSpan } from './span.js';
import { SentryConverter } from './to-sentry.js';

/** Turns OTLP payloads into the `ingest-spans` messages that the readers give by default. */
export class PayloadConverter {
  #inherited: ByOrigin<Inherited[] | undefined> | undefined;
  #converter: SentryConverter | undefined;

  constructor(private readonly ingest: IngestFields = ingestFieldsOf({})) {}

  /** Gives a view that holds until the next call, or nothing for a payload that no OTLP reader could have made. */
  convert(payload: Buffer, { projectId, isRoot }: { projectId: string; isRoot: boolean }): Buffer | undefined {
    const found = findSpan(payload);
    if (!found) return undefined;
    try {
      const inherited = (this.#inherited ??= new ByOrigin(inheritedFrom)).of(found);
      if (!inherited || !isSound('span', payload, found.start)) return undefined;
      const span = new OtlpSpan(found.inner());
      if (span.fault !== undefined) return undefined;
      const { traceId, spanId, parentSpanId } = span;
      const identity = { projectId, traceId, spanId, parentSpanId, isSegmentSpan: isRoot };
      return (this.#converter ??= new SentryConverter(this.ingest)).convert(span, identity, inherited);
    } catch (error) {
      if (error instanceof LimitError) return undefined;
      throw error;
    }
  }
}

function inheritedFrom({ resource, scope }: Origin): Inherited[] | undefined {
  if (!isSound('resourceSpans', resource, 0) || !isSound('scopeSpans', scope, 0)) return undefined;
  return [inheritedFromResource(resource), inheritedFromScope(scope)];
}

function isSound(level: keyof typeof DEPTHS, bytes: Buffer, start: number): boolean {
  return new Checker(new InputProblems()).isSound(TYPES[level], bytes, start, bytes.length, DEPTHS[level]);
}
