import type { SpanBatch } from '../bytes/span-batch.js';
import { InvalidOptionError, SpansBufferError } from '../errors.js';
import { Connection, type Client } from '../store/client/connection.js';
import { Health } from '../store/prefix/health.js';
import { destroy, takeQuota, type Quota } from '../store/scripts/quota-and-destroy.js';
import { Layout, readLayout } from '../store/prefix/layout.js';
import { acknowledge, release, renew } from '../store/scripts/leases.js';
import { readMemory, totalMemory } from '../store/client/memory.js';
import { readSamplingStats } from '../store/scripts/sampling-counts.js';
import { SegmentReader } from '../store/scripts/segment-reader.js';
import { readCounts } from '../store/scripts/stats.js';
import { Store } from '../store/store.js';
import { Metrics } from '../telemetry/metrics.js';
import type * as T from '../types.js';
import { checkArray, checkFunction, checkInteger, checkObject, checkOptionalFunction } from './checks.js';
import { checkTime, MAX_TIMER_MS } from './checks.js';
import { Claimer } from './flush/claimer.js';
import { conflictsOf, flushConflictsOf } from './conflicts.js';
import { Events } from './events.js';
import { resolveClaimSettings, resolveFlushSettings } from './flush/flush-options.js';
import { Flush } from './flush/flush.js';
import type { Gate } from './gate.js';
import { type Flushing, Gated } from './judge/gated.js';
import { Judge } from './judge/judge.js';
import { Ingester } from './ingest/ingester.js';
import { inspectTrace } from './inspect/inspection.js';
import { readPage, resolvePageRequest } from './inspect/listing.js';
import { claimByHand, leasesOf } from './flush/by-hand.js';
import { resolveSettings, type Settings, type SpansBufferOptions } from './options.js';
import { checkId, checkProjectId } from './ingest/validation.js';

/** Holds spans in Redis until their segment is complete, then hands the segment to a callback. */
export class SpansBuffer {
  /** The options in force, defaults included. */
  readonly options: Readonly<Settings>;
  /** @internal The clock that deadlines follow where it is not Redis's, by which `stats` tells what is due. */
  statsClock: (() => number) | undefined;
  readonly #store: Store;
  readonly #layout: Layout;
  readonly #health: Health;
  readonly #events: Events;
  readonly #reader: SegmentReader;
  readonly #ingester: Ingester;
  readonly #claimer: Claimer;
  readonly #flushers = new Set<T.Flusher>();
  readonly #calls = new Set<Promise<unknown>>();
  /** Set once every delivery is sampled. */
  #gated: Gated | undefined;
  #closing: Promise<void> | undefined;
  #isClosed = false;

  constructor(options: SpansBufferOptions) {
    const settings = (this.options = resolveSettings(options));
    const connection = new Connection(options.redis as Client | string, settings.commandTimeoutMs);
    const metrics = new Metrics(settings.keyPrefix, this);
    this.#events = new Events(metrics, options.reporter, options.onWarning);
    this.#store = new Store(connection, settings, this.#events);
    this.#layout = new Layout(this.#store);
    this.#health = new Health(this.#store, this.#layout, settings);
    this.#reader = new SegmentReader(this.#store);
    this.#ingester = new Ingester(this.#store, this.#layout, this.#reader, settings, this.#events);
    this.#claimer = new Claimer(this.#store, this.#layout, this.#reader, this.#events);
    for (const warning of conflictsOf(settings, options)) this.#events.warnOnce(warning);
  }

  /** Makes a buffer with the number of shards that Redis has for the prefix, or the default for a new prefix. */
  static async open(options: Omit<SpansBufferOptions, 'shards'>): Promise<SpansBuffer> {
    checkObject('options', options);
    // The buffer that is returned gives the same warnings.
    const probe = new SpansBuffer({ ...options, onWarning: () => {} });
    const layout = await readLayout(probe.#store).finally(() => probe.close());
    return new SpansBuffer({ ...options, shards: layout?.shards ?? probe.options.shards });
  }

  /** Adds spans to their segments, and resolves once Redis holds them. After a failure, send the batch again. */
  processSpans(spans: readonly T.Span[], options: T.ProcessOptions = {}): Promise<T.ProcessResult> {
    return this.#call(() => {
      checkArray('spans', spans);
      const now = nowOf(options);
      return this.#events.traceIngest(spans.length, () => this.#ingester.process(spans, now, options.flushNow));
    });
  }

  /** Makes one pass: claims due segments, runs the callback on each, and deletes those whose callback resolved. */
  flushSegments(onSegment: T.SegmentCallback, options: T.FlushOptions = {}): Promise<T.FlushResult> {
    return this.#call(() => this.#newFlush(onSegment, options).once(nowOf(options)));
  }

  /** Flushes in a loop until it is stopped. Failures go to `onError`, and the loop goes on. */
  startFlusher(onSegment: T.SegmentCallback, options: T.FlusherOptions = {}): T.Flusher {
    if (this.#closing) throw closedError();
    const flush = this.#newFlush(onSegment, options);
    const intervalMs = checkInteger('intervalMs', options.intervalMs ?? 100, 1, MAX_TIMER_MS);
    const clock = checkOptionalFunction('now', options.now);

    const stopped = flush.loop(clock, intervalMs).finally(() => this.#flushers.delete(flusher));
    const flusher: T.Flusher = {
      stop() {
        flush.stop();
        return stopped;
      },
    };
    this.#flushers.add(flusher);
    return flusher;
  }

  /** Freezes due segments and leases them for `leaseMs`. The caller acknowledges, releases or renews them. */
  claimSegments(options: T.ClaimOptions = {}): Promise<T.Segment[]> {
    return this.#call(() => {
      const [settings, now] = [resolveClaimSettings(options), nowOf(options)];
      const claim = (): Promise<T.Segment[]> => claimByHand(this.#claimer, now, settings);
      return this.#gated?.claim(now, settings, claim) ?? claim();
    });
  }

  /** Deletes claimed segments and counts them as delivered. */
  ackSegments(segments: readonly T.Segment[]): Promise<T.LeaseResult> {
    return this.#call(async () => ({ lost: await acknowledge(this.#store, leasesOf(segments), 'delivered') }));
  }

  /** Hands claimed segments back, to be claimed again at once or after `delayMs`. */
  releaseSegments(segments: readonly T.Segment[], options: T.ReleaseOptions = {}): Promise<T.LeaseResult> {
    return this.#call(async () => {
      checkObject('options', options);
      const delayMs = checkInteger('delayMs', options.delayMs ?? 0, 0, MAX_TIMER_MS);
      const leases = leasesOf(segments).map((lease) => ({ ...lease, delayMs }));
      return { lost: await release(this.#store, leases, true) };
    });
  }

  /** Starts the leases of claimed segments afresh. */
  renewSegments(segments: readonly T.Segment[]): Promise<T.LeaseResult> {
    return this.#call(async () => ({ lost: await renew(this.#store, leasesOf(segments)) }));
  }

  /** Reads the counts of all processes that share this prefix. */
  stats(options: T.StatsOptions = {}): Promise<T.Stats> {
    return this.#call(async () => {
      const now = nowOf(options) ?? this.statsClock?.();
      const store = this.#store;
      const [, counts, nodes, sampling] = await Promise.all([
        this.#layout.check(),
        readCounts(store, now),
        readMemory(store.connection),
        readSamplingStats(store),
      ]);
      return { ...counts, memory: totalMemory(nodes), ...(sampling && { sampling }) };
    });
  }

  /** Reads one page of open segments, by deadline. */
  listSegments(options: T.ListOptions = {}): Promise<T.SegmentPage> {
    return this.#call(async () => {
      const request = resolvePageRequest(options);
      return (await Promise.all([this.#layout.check(), readPage(this.#store, request)]))[1];
    });
  }

  /** Yields open segments by deadline, reading `limit` of them at a time. */
  async *iterateSegments(options: T.ListOptions = {}): AsyncGenerator<T.SegmentSummary, void, undefined> {
    let page = await this.listSegments(options);
    yield* page.items;
    while (page.next) {
      page = await this.listSegments({ limit: options.limit, cursor: page.next });
      yield* page.items;
    }
  }

  /** Reads a trace's open and claimed segments, and changes nothing. */
  inspectTrace(projectId: string | number, traceId: string): Promise<T.TraceInspection> {
    return this.#call(async () => {
      const ids = [checkProjectId(projectId), checkId('traceId', traceId)] as const;
      await this.#layout.check();
      return inspectTrace(this.#store, this.#reader, ...ids);
    });
  }

  /** Calls the listener whenever a call of this buffer drops spans. Returns the function that unsubscribes. */
  onDrop(listener: (drop: T.Drop) => unknown): () => void {
    return this.#events.subscribe(checkFunction('listener', listener));
  }

  /** Resolves if Redis answers within `commandTimeoutMs`. */
  async ping(): Promise<void> {
    await this.#call(() => this.#store.connection.call((client) => client.ping()));
  }

  /** Resolves if the buffer can write now, on every primary. A full Redis passes, as flushers must go on emptying it. */
  checkHealth(): Promise<void> {
    return this.#call(() => this.#health.check());
  }

  /** Stops the flushers, waits for calls in progress, and closes the connection if the buffer opened it. */
  close(): Promise<void> {
    return (this.#closing ??= this.#close());
  }

  /** @internal For the parts of this package that keep state of their own beside the spans. */
  get store(): Store {
    return this.#store;
  }

  /** @internal */
  get warnOnce(): (message: string) => void {
    return (message) => this.#events.warnOnce(message);
  }

  /** @internal Notes evidence from now on. `ahead` also puts the gate in front of every delivery. */
  useGate(gate: Gate, where: NonNullable<Store['sampling']>): Gated {
    if (this.#gated || (where === 'ahead' && (this.#store.sampling || this.#flushers.size > 0))) {
      throw new InvalidOptionError(
        'buffer',
        'samples or flushes already. Attach one sampler, before any flusher starts.',
      );
    }
    const gated = new Gated(
      new Judge(gate, this.#store, this.#layout, this.#reader, this.#events),
      this.#ingester,
      this.options,
    );
    this.#store.sampling = where;
    if (where === 'ahead') this.#gated = gated;
    return gated;
  }

  /** @internal */
  get metrics(): Metrics {
    return this.#events.metrics;
  }

  /** @internal As `processSpans`, for a reader's batch. The index of a rejected span is its row. */
  processBatch(batch: SpanBatch): Promise<T.ProcessResult> {
    return this.#call(() => this.#events.traceIngest(batch.length, () => this.#ingester.process(batch, undefined)));
  }

  /** @internal Counts spans against a quota that all processes share. */
  async takeQuota(projectId: string, spans: number, quota: Quota): Promise<{ allowed: boolean; retryAfterMs: number }> {
    const retryAfterMs = await this.#call(() => takeQuota(this.#store, projectId, spans, quota));
    return { allowed: retryAfterMs === 0, retryAfterMs };
  }

  /** @internal Deletes all that the prefix holds, uncounted. */
  destroy(): Promise<void> {
    return this.#call(async () => {
      await this.#ingester.idle();
      await destroy(this.#store);
    });
  }

  async #close(): Promise<void> {
    // Their last callbacks may still use this buffer.
    if (this.#flushers.size > 0) await Promise.all([...this.#flushers].map((flusher) => flusher.stop()));
    this.#isClosed = true;
    this.#events.metrics.close();
    await Promise.allSettled(this.#calls);
    await this.#ingester.idle();
    this.#store.connection.close();
  }

  #newFlush(onSegment: T.SegmentCallback, options: Omit<T.FlusherOptions, 'now'>): Flushing {
    const settings = resolveFlushSettings(options);
    for (const warning of flushConflictsOf(this.options, settings, options)) this.#events.warnOnce(warning);
    checkFunction('onSegment', onSegment);
    const flush = new Flush(this.#claimer, this.#gated?.guard(onSegment) ?? onSegment, settings);
    return this.#gated?.around(flush, settings) ?? flush;
  }

  /** Turns a bad argument into a rejection, and lets close() wait for the call. */
  async #call<Result>(work: () => Promise<Result>): Promise<Result> {
    if (this.#isClosed) throw closedError();
    const call = work();
    this.#calls.add(call);
    try {
      return await call;
    } finally {
      this.#calls.delete(call);
    }
  }
}

function nowOf(options: { now?: number | undefined }): number | undefined {
  checkObject('options', options);
  return checkTime('now', options.now);
}

function closedError(): SpansBufferError {
  return new SpansBufferError('CLOSED', 'This buffer is closed. Make a new SpansBuffer.');
}
