import type { Layout } from '../../store/prefix/layout.js';
import { toStoredId, traceName, WHOLE_TRACE, withProject } from '../../store/encoding/names.js';
import { Replicas } from '../../store/client/replicas.js';
import type { Shard } from '../../store/prefix/keys.js';
import { type AddResult, SpanWriter, type Tally } from '../../store/scripts/span-writer.js';
import type { Store } from '../../store/store.js';
import { loadZstd, NO_BINDING } from '../../bytes/zstd.js';
import type { ProcessResult, RejectedSpan, SegmentSpan, Span } from '../../types.js';
import { Backpressure } from './backpressure.js';
import type { Events } from '../events.js';
import { Lane, type Batch, type QueuedSpan, type Way } from './lane.js';
import type { Settings } from '../options.js';
import type { Gate } from '../gate.js';
import type { SegmentReader } from '../../store/scripts/segment-reader.js';
import { readTrace } from '../inspect/inspection.js';
import { haveSamePayload, type Plan, type PlannedSpan } from './plans.js';
import { faultOf, isId, projectOf, tooLarge } from './validation.js';

/** Checks spans and sends them to their shards. */
export class Ingester implements Way {
  gate: Gate | undefined;
  readonly comparesPayloads: boolean;
  readonly #reader: SegmentReader;
  readonly #store: Store;
  readonly #layout: Layout;
  readonly #settings: Settings;
  readonly #events: Events;
  readonly #backpressure: Backpressure;
  readonly #lanes: Lane[];
  #writer: SpanWriter | undefined;

  constructor(store: Store, layout: Layout, reader: SegmentReader, settings: Settings, events: Events) {
    this.comparesPayloads = settings.dedupeBy === 'payload';
    this.#reader = reader;
    this.#store = store;
    this.#layout = layout;
    this.#settings = settings;
    this.#events = events;
    this.#backpressure = new Backpressure(store, settings, events);
    this.#lanes = store.keys.shards.map((shard) => new Lane(shard, this));
  }

  async process(spans: readonly Span[], now: number | undefined, flushNow = now): Promise<ProcessResult> {
    if (spans.length === 0) return { accepted: 0, duplicates: 0, rejected: [] };

    const batch = new PendingBatch(now);
    const { queued, rejected, rejectedProjects } = this.#check(spans, batch);
    const preparing = this.#prepare(flushNow);
    if (preparing) await preparing;

    const settled = batch.expect(queued.length + Math.sign(rejected.length));
    let lane = this.#lanes[0]!;
    let name = '';
    for (const span of queued) {
      if (span.traceName !== name) lane = this.#lanes[this.#store.keys.shardOf((name = span.traceName)).index]!;
      lane.add(span);
    }
    if (rejected.length > 0) lane.countRejected(batch, rejected.length);
    await settled;

    for (const [projectId, count] of rejectedProjects) this.#events.onDrop({ projectId, reason: 'rejected', count });
    return { accepted: spans.length - rejected.length - batch.duplicates, duplicates: batch.duplicates, rejected };
  }

  /** Resolves when the work that ingestion started by itself is over. */
  async idle(): Promise<void> {
    await this.#writer?.dictionary?.asking;
  }

  #check(spans: readonly Span[], batch: Batch): CheckedSpans {
    const { maxSpanBytes } = this.#settings;
    const isWholeTrace = this.#settings.groupBy === 'trace';
    const checked: CheckedSpans = { queued: [], rejected: [], rejectedProjects: new Map() };
    let previous: Span | undefined;
    let name = '';
    for (let index = 0; index < spans.length; index++) {
      const span = spans[index]!;
      let fault = faultOf(span);
      const bytes = fault
        ? 0
        : typeof span.payload === 'string'
          ? Buffer.byteLength(span.payload)
          : span.payload.length;
      if (bytes > maxSpanBytes) fault = tooLarge(bytes, maxSpanBytes);
      if (fault) {
        const projectId = projectOf(span);
        checked.rejected.push({ index, ...fault });
        checked.rejectedProjects.set(projectId, (checked.rejectedProjects.get(projectId) ?? 0) + 1);
        if (this.gate && givesEvidence(span)) checked.queued.push(toEvidenceOnly(span, batch));
        continue;
      }
      if (span.traceId !== previous?.traceId || span.projectId !== previous.projectId) {
        name = traceName(isWholeTrace ? WHOLE_TRACE.projectId : String(span.projectId), span.traceId);
      }
      previous = span;
      const queued = toQueued(span, name, bytes, batch);
      if (isWholeTrace) {
        queued.storedId = withProject(queued.storedId, String(span.projectId));
        queued.link = WHOLE_TRACE.top;
      }
      checked.queued.push(queued);
    }
    return checked;
  }

  /** Returns nothing to wait for on most calls. */
  #prepare(now: number | undefined): Promise<unknown> | undefined {
    const steps = [this.#layout.claim(), this.#backpressure.check(now), this.#writer ? undefined : this.#loadWriter()];
    return steps.some(Boolean) ? Promise.all(steps.filter((step) => step !== undefined)) : undefined;
  }

  async #loadWriter(): Promise<void> {
    const { compression, waitForReplicas, commandTimeoutMs } = this.#settings;
    const zstd = compression === 'none' ? undefined : await loadZstd();
    if (zstd === null) this.#events.warnOnce(`Spans are stored without compression. ${NO_BINDING}`);
    // The time of one WAIT is short enough for the next, queued behind it, to end within a command's.
    const waitMs = Math.ceil(commandTimeoutMs / 3);
    const replicas = waitForReplicas ? new Replicas(this.#store.connection, waitForReplicas, waitMs) : undefined;
    this.#writer ??= new SpanWriter(this.#store, this.#layout, replicas, zstd ?? null, compression === 'dictionary');
    await this.idle();
  }

  async compareWithHeld(name: string): Promise<(span: PlannedSpan) => boolean> {
    if (!this.comparesPayloads) return () => false;
    const held = new Map<string, SegmentSpan[]>();
    for (const span of (await readTrace(this.#store, this.#reader, name)).flatMap(({ spans }) => spans)) {
      held.set(span.spanId, [...(held.get(span.spanId) ?? []), span]);
    }
    // A span that has left cannot be compared. Whoever asked for delivered ids to be remembered wants no second copy.
    const isRemembered = this.#settings.lateSpanWindowMs > 0;
    return (span) => held.get(span.spanId)?.every((other) => !haveSamePayload(span, other)) ?? !isRemembered;
  }

  async send(shard: Shard, plans: Plan[], tally: Tally): Promise<AddResult> {
    const result = await this.#writer!.add(shard, plans, tally);
    this.#events.metrics.recordRedirectDepth(result.depth);
    return result;
  }
}

interface CheckedSpans {
  queued: QueuedSpan[];
  rejected: RejectedSpan[];
  rejectedProjects: Map<string | null, number>;
}

function toQueued(span: Span, name: string, bytes: number, batch: Batch): QueuedSpan {
  const { spanId, segmentId, endTimestampPrecise, payload } = span;
  const parentSpanId = span.parentSpanId && span.parentSpanId !== spanId ? span.parentSpanId : null;
  const link = span.isSegmentSpan || segmentId === spanId ? null : segmentId || parentSpanId;
  return {
    spanId,
    storedId: toStoredId(spanId),
    parentSpanId,
    link: link && toStoredId(link),
    endTimestampPrecise,
    payload,
    bytes,
    traceName: name,
    batch,
    isDuplicate: false,
    isRejected: false,
  };
}

/** A rejected span still tells about its trace, if it names one and can be read. */
function givesEvidence(span: Span | null | undefined): boolean {
  return isId(span?.traceId) && (typeof span.payload === 'string' || span.payload instanceof Uint8Array);
}

function toEvidenceOnly(
  { traceId, spanId, parentSpanId, endTimestampPrecise, payload }: Span,
  batch: Batch,
): QueuedSpan {
  const span: Span = {
    projectId: WHOLE_TRACE.projectId,
    traceId,
    spanId: isId(spanId) ? spanId : '',
    parentSpanId: isId(parentSpanId) ? parentSpanId : null,
    endTimestampPrecise: Number.isFinite(endTimestampPrecise) ? endTimestampPrecise : 0,
    payload,
  };
  return { ...toQueued(span, traceName(WHOLE_TRACE.projectId, traceId), 0, batch), isRejected: true };
}

/** Settles only when every shard has answered, so the caller may reuse its payloads afterwards. */
class PendingBatch implements Batch {
  duplicates = 0;
  #remaining = 0;
  #error: Error | undefined;
  #finish = (): void => {};

  constructor(readonly now: number | undefined) {}

  expect(answers: number): Promise<void> {
    this.#remaining = answers;
    return new Promise((resolve, reject) => (this.#finish = () => (this.#error ? reject(this.#error) : resolve())));
  }

  settle(isDuplicate: boolean): void {
    if (isDuplicate) this.duplicates++;
    if (--this.#remaining === 0) this.#finish();
  }

  fail(error: Error): void {
    this.#error ??= error;
    this.settle(false);
  }
}
