import { type BatchTrace, SpanBatch } from '../../bytes/span-batch.js';
import { loadZstd, NO_BINDING } from '../../bytes/zstd.js';
import { cut } from '../../store/encoding/arrivals.js';
import { traceName, WHOLE_TRACE } from '../../store/encoding/names.js';
import { shareLargePieces } from '../../store/encoding/origins.js';
import { StoredIds } from '../../store/encoding/stored-ids.js';
import type { Shard } from '../../store/prefix/keys.js';
import type { Layout } from '../../store/prefix/layout.js';
import type { SegmentReader } from '../../store/scripts/segment-reader.js';
import { type AddResult, SpanWriter, type Counts } from '../../store/scripts/span-writer.js';
import type { Store } from '../../store/store.js';
import type { ProcessResult, Span } from '../../types.js';
import type { Events } from '../events.js';
import type { Gate } from '../gate.js';
import { HeldSpans } from './held-spans.js';
import type { Settings } from '../options.js';
import { Backpressure } from './backpressure.js';
import { checkBatch, checkSpans } from './checked-batch.js';
import { ShardQueue, type Sender } from './shard-queue.js';
import { BYTES_PER_TURN, type Caller, type Plan, SPANS_PER_TURN } from './plans.js';

/** Checks spans and sends them to their shards. */
export class Ingester implements Sender {
  gate: Gate | undefined;
  readonly comparesPayloads: boolean;
  readonly #held: HeldSpans;
  readonly #store: Store;
  readonly #layout: Layout;
  readonly #settings: Settings;
  readonly #events: Events;
  readonly #backpressure: Backpressure;
  readonly #queues: ShardQueue[];
  readonly #starting: (() => void)[] = [];
  #filling: StoredIds | undefined;
  #writer: SpanWriter | undefined;

  constructor(store: Store, layout: Layout, reader: SegmentReader, settings: Settings, events: Events) {
    this.comparesPayloads = settings.dedupeBy === 'payload';
    this.#held = new HeldSpans(store, reader);
    this.#store = store;
    this.#layout = layout;
    this.#settings = settings;
    this.#events = events;
    this.#backpressure = new Backpressure(store, settings, events);
    this.#queues = store.keys.shards.map((shard) => new ShardQueue(shard, this));
  }

  async process(spans: readonly Span[] | SpanBatch, now: number | undefined, flushNow = now): Promise<ProcessResult> {
    const { maxSpanBytes } = this.#settings;
    const isBatch = spans instanceof SpanBatch;
    const ids = isBatch ? this.#idsOf(spans) : this.#sharedBatch();
    const checked = isBatch ? checkBatch(spans, maxSpanBytes) : checkSpans(spans, ids.batch, maxSpanBytes);
    const { traces, rejected, rejectedProjects } = checked;
    const evidenceOnly = this.gate && checked.evidenceOnly;
    const valid = traces.reduce((count, { rows }) => count + rows.length, 0);
    if (valid + rejected.length === 0 && !evidenceOnly) return { accepted: 0, duplicates: 0, rejected };
    const preparing = this.#prepare(flushNow);
    if (preparing) await preparing;

    const caller = new WaitingCaller(now);
    // Like a dictionary, a shared piece outlasts its spans, which the other settings rule out.
    if (isBatch && this.#settings.compression === 'dictionary') shareLargePieces(spans);
    const lastQueue = this.#enqueue(ids, traces, caller, false) ?? this.#queues[0]!;
    if (evidenceOnly) this.#enqueue(new StoredIds(evidenceOnly, true), evidenceOnly.traces, caller, true);
    if (rejected.length > 0) lastQueue.countRejected(caller.expect(), rejected.length);
    await caller.settled;

    for (const [projectId, count] of rejectedProjects) this.#events.onDrop({ projectId, reason: 'rejected', count });
    return { accepted: valid - caller.duplicates, duplicates: caller.duplicates, rejected };
  }

  /** Resolves when the work that ingestion started by itself is over. */
  async idle(): Promise<void> {
    await this.#writer?.dictionary?.asking;
  }

  /** Calls that are made in one go fill one batch, since a batch costs more than a few spans do. */
  #sharedBatch(): StoredIds {
    if (!this.#filling) queueMicrotask(() => (this.#filling = undefined));
    return (this.#filling ??= this.#idsOf(new SpanBatch()));
  }

  #idsOf(batch: SpanBatch): StoredIds {
    return new StoredIds(batch, this.#settings.groupBy === 'trace');
  }

  /** Gives the last queue that it used. */
  #enqueue(ids: StoredIds, traces: BatchTrace[], caller: WaitingCaller, isRejected: boolean): ShardQueue | undefined {
    let queue: ShardQueue | undefined;
    for (const { projectId, traceId, rows: all } of traces) {
      if (all.length === 0) continue;
      const name = traceName(ids.isWholeTrace ? WHOLE_TRACE.projectId : String(projectId), traceId);
      queue = this.#queues[this.#store.keys.shardOf(name).index]!;
      for (const rows of cut(ids.batch, all, SPANS_PER_TURN, BYTES_PER_TURN)) {
        queue.add({ name, ids, rows, caller: caller.expect(), isRejected });
      }
    }
    return queue;
  }

  /** Returns nothing to wait for on most calls. */
  #prepare(now: number | undefined): Promise<unknown> | undefined {
    const steps = [this.#layout.claim(), this.#backpressure.check(now), this.#writer ? undefined : this.#loadWriter()];
    return steps.some(Boolean) ? Promise.all(steps.filter((step) => step !== undefined)) : undefined;
  }

  async #loadWriter(): Promise<void> {
    const { compression } = this.#settings;
    const zstd = compression === 'none' ? undefined : await loadZstd();
    if (zstd === null) this.#events.warnOnce(`Spans are stored without compression. ${NO_BINDING}`);
    this.#writer ??= new SpanWriter(this.#store, this.#layout, zstd ?? null, compression === 'dictionary');
    await this.idle();
  }

  /** Requests that arrived together are all queued by then, and the calls to all shards can share their writes. */
  startSoon(run: () => void): void {
    if (this.#starting.push(run) > 1) return;
    setImmediate(() => this.#store.connection.together(() => this.#starting.splice(0).forEach((start) => start())));
  }

  async compareWithHeld(plan: Plan): Promise<(row: number) => boolean> {
    return this.comparesPayloads ? this.#held.compareWith(plan) : () => false;
  }

  async send(shard: Shard, plans: Plan[], counts: Counts): Promise<AddResult> {
    const result = await this.#writer!.add(shard, plans, counts);
    this.#events.metrics.recordRedirectDepth(result.depth);
    return result;
  }
}

/** Settles only when every shard has answered, so the caller may reuse its payloads afterwards. */
class WaitingCaller implements Caller {
  duplicates = 0;
  #remaining = 0;
  #error: Error | undefined;
  #finish = (): void => {};
  readonly settled = new Promise<void>((resolve, reject) => {
    this.#finish = () => (this.#error ? reject(this.#error) : resolve());
  });

  constructor(readonly now: number | undefined) {}

  /** Waits for one more answer. */
  expect(): this {
    this.#remaining++;
    return this;
  }

  settle(error?: Error): void {
    this.#error ??= error;
    if (--this.#remaining === 0) this.#finish();
  }
}
