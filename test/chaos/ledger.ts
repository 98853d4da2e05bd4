import { createHash } from 'node:crypto';
import type { Segment, SpanCounts } from '../../src/types.js';
import { MAX_SEGMENT_SPANS, POISON_PROJECT } from './protocol.js';
import type { SentSegment, SentSpan } from './traffic.js';

const EXAMPLES_PER_KIND = 3;

export type ViolationKind =
  | 'lost'
  | 'healthy dead-lettered'
  | 'altered'
  | 'wrong segment'
  | 'not whole'
  | 'delivery changed'
  | 'trace lost'
  | 'trace cut'
  | 'wrongly kept'
  | 'counts'
  | 'stuck'
  | 'unexpected error'
  | 'fault never landed';

export type Violations = Partial<Record<ViolationKind, { count: number; examples: string[] }>>;

interface SegmentEntry {
  isPunctual: boolean;
  size: number;
  wasDelivered: boolean;
}

interface SpanEntry {
  span: SentSpan;
  segment: SegmentEntry;
  /** Past the cap: the buffer owes a count for it, and no delivery. */
  isEvicted: boolean;
  isStored: boolean;
}

/** Knows every span that was sent, and checks every delivery against that. */
export class Ledger {
  readonly violations: Violations = {};
  readonly totals = {
    sent: 0,
    evicted: 0,
    stored: 0,
    storedAgain: 0,
    deliveries: 0,
    repeatedDeliveries: 0,
    takeovers: 0,
    /** Spans that `onDeadLetter` got, repeats included. */
    deadLetters: 0,
    poisoned: 0,
  };

  readonly #spans = new Map<string, SpanEntry>();
  readonly #contentsByDeliveryId = new Map<string, string>();
  readonly #refused = new Set<string>();
  readonly #deadLettered = new Set<string>();

  expect({ spans, isPunctual }: SentSegment) {
    const segment = { isPunctual, size: spans.length, wasDelivered: false };
    const latestFirst = spans.slice(1).sort((a, b) => b.endTimestampPrecise - a.endTimestampPrecise);
    const evicted = new Set(latestFirst.slice(MAX_SEGMENT_SPANS - 1));
    for (const span of spans) {
      this.#spans.set(span.spanId, { span, segment, isEvicted: evicted.has(span), isStored: false });
    }
    this.totals.sent += spans.length;
    this.totals.evicted += evicted.size;
    if (spans[0]!.projectId === POISON_PROJECT) this.totals.poisoned += spans.length;
  }

  /** Checks what a callback received. Its spans count as safe only if the sink kept them. */
  receive(delivery: Segment, isKept: boolean) {
    this.totals.deliveries++;
    this.#checkContentsStay(delivery);
    const entries = delivery.spans.flatMap((span) => this.#checkSpan(delivery, span) ?? []);
    this.#checkShape(delivery, entries);
    // A retry that the sink did not ask for means that a lease ran out.
    if (!this.#refused.delete(delivery.deliveryId) && delivery.attempt > 1) this.totals.takeovers++;
    if (!isKept) return void this.#refused.add(delivery.deliveryId);
    for (const entry of entries) {
      this.totals[entry.isStored || entry.isEvicted ? 'storedAgain' : 'stored']++;
      entry.isStored = true;
    }
  }

  receiveDeadLetter(delivery: Segment) {
    if (delivery.projectId !== POISON_PROJECT) this.report('healthy dead-lettered', nameOf(delivery));
    this.totals.deadLetters += delivery.spans.length;
    for (const span of delivery.spans) if (this.#checkSpan(delivery, span)) this.#deadLettered.add(span.spanId);
  }

  isDeadLettered(spanId: string) {
    return this.#deadLettered.has(spanId);
  }

  /** Checks the end, when the buffer has drained. */
  close(counts: SpanCounts) {
    for (const { span, isStored, isEvicted } of this.#spans.values()) {
      if (isStored || isEvicted || this.isDeadLettered(span.spanId)) continue;
      this.report('lost', `span ${span.spanId} of trace ${span.traceId}`);
    }
    const { accepted, buffered, delivered, evicted, expired, corrupt, deadLettered, rejected } = counts;
    const { totals } = this;
    const rules = {
      'accepted is not the sum of the outcomes':
        accepted === buffered + delivered + evicted + expired + corrupt + deadLettered,
      'spans are left, or were dropped': [buffered, expired, corrupt, rejected].every((n) => n === 0),
      'the count of dead letters is wrong': deadLettered >= totals.poisoned && deadLettered <= totals.deadLetters,
      // A span that is sent again after its id was forgotten counts twice.
      'too few are counted': delivered >= totals.sent - totals.evicted - totals.poisoned && evicted >= totals.evicted,
      'more are counted as delivered than the sink kept': delivered <= totals.stored + totals.storedAgain,
    };
    for (const [problem, holds] of Object.entries(rules)) {
      if (!holds) this.report('counts', `${problem}: ${JSON.stringify(counts)}`);
    }
  }

  report(kind: ViolationKind, example: string) {
    const violation = (this.violations[kind] ??= { count: 0, examples: [] });
    if (++violation.count <= EXAMPLES_PER_KIND) violation.examples.push(example);
  }

  #checkContentsStay(delivery: Segment) {
    const hash = createHash('sha1').update(JSON.stringify({ ...delivery, attempt: 0, spans: delivery.spans.length }));
    for (const { spanId, payload } of delivery.spans) hash.update(spanId).update(payload);
    const contents = hash.digest('base64');

    const earlier = this.#contentsByDeliveryId.get(delivery.deliveryId);
    if (earlier === undefined) return void this.#contentsByDeliveryId.set(delivery.deliveryId, contents);
    this.totals.repeatedDeliveries++;
    if (earlier !== contents) this.report('delivery changed', nameOf(delivery));
  }

  #checkSpan(delivery: Segment, { spanId, parentSpanId, endTimestampPrecise, payload }: Segment['spans'][number]) {
    const entry = this.#spans.get(spanId);
    const isIntact =
      entry?.span.payload === payload.toString() &&
      entry.span.parentSpanId === parentSpanId &&
      entry.span.endTimestampPrecise === endTimestampPrecise;
    if (!isIntact) return this.report('altered', `span ${spanId} in ${nameOf(delivery)}`);

    const { projectId, traceId } = entry.span;
    if (projectId !== delivery.projectId || traceId !== delivery.traceId || !this.#leadsTo(entry, delivery.segmentId)) {
      this.report('wrong segment', `span ${spanId} in ${nameOf(delivery)}`);
    }
    return entry;
  }

  /** A fragment is named after a missing ancestor, so any span on the way up to the root is a right name. */
  #leadsTo({ span }: SpanEntry, segmentId: string): boolean {
    if (span.isSegmentSpan) return span.spanId === segmentId;
    const above = span.segmentId ?? span.parentSpanId!;
    return above === segmentId || this.#leadsTo(this.#spans.get(above)!, segmentId);
  }

  #checkShape(delivery: Segment, entries: SpanEntry[]) {
    if (new Set(entries).size < entries.length) this.report('altered', `a span is twice in ${nameOf(delivery)}`);
    if (delivery.hasRootSpan !== entries.some(({ span }) => span.isSegmentSpan)) {
      this.report('altered', `hasRootSpan is wrong in ${nameOf(delivery)}`);
    }

    // After the first delivery, a batch that was sent twice may bring a part of the segment again.
    const segment = entries[0]?.segment;
    if (!segment?.isPunctual || segment.wasDelivered) return;
    segment.wasDelivered = true;
    const isWhole =
      entries.length === Math.min(segment.size, MAX_SEGMENT_SPANS) &&
      entries.length + delivery.droppedSpans === segment.size &&
      entries.every((entry) => !entry.isEvicted);
    if (!isWhole) {
      const has = `${entries.length} spans and ${delivery.droppedSpans} dropped, of ${segment.size}`;
      this.report('not whole', `${nameOf(delivery)} has ${has}`);
    }
  }
}

function nameOf({ deliveryId, attempt, segmentId, traceId }: Segment) {
  return `delivery ${deliveryId}, attempt ${attempt} (segment ${segmentId} of trace ${traceId})`;
}
