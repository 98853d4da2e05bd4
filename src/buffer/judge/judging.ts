// The way of a due trace to its verdict: reserve, judge, settle. It takes no callback's slot, so a back end that is
// down stops no trace from being dropped.
import { setTimeout as sleep } from 'node:timers/promises';
import { unlessAborted } from '../../abort.js';
import { messageOf, quote, SpansBufferError } from '../../errors.js';
import { type DuePart, isDelivered } from '../../store/encoding/evidence.js';
import type { Shard } from '../../store/prefix/keys.js';
import type { Peers } from '../../store/scripts/sampling-counts.js';
import { type Judgement, reserve, settleReserved, type When } from '../../store/scripts/verdicts.js';
import { checkTime } from '../checks.js';
import { backOffMs, type FlushSettings } from '../flush/flush-options.js';
import type { Finding, Judge } from './judge.js';

/** A trace of which one or more parts are reserved. */
interface Reserved {
  parts: DuePart[];
  finding?: Finding;
}

/** How many traces are read at once, at most; and how many may wait for that before no more are reserved. */
const [MAX_READING, MAX_WAITING] = [64, 2048];
/** A single pass with `force` would otherwise never end beside a writer. */
const MAX_ROUNDS = 1000;
const [FIRST_OUTAGE_DELAY_MS, MAX_OUTAGE_DELAY_MS] = [100, 5000];
const MAX_REMEMBERED_FAILURES = 10_000;

/** Judges due traces for one flusher, in a single pass or until it is stopped. */
export class Judging {
  readonly #judge: Judge;
  readonly #settings: FlushSettings;
  readonly #stopping = new AbortController();
  /** The traces whose spans are needed, by id, until they are settled. */
  readonly #slow = new Map<string, Promise<void>>();
  readonly #waitingToRead: (() => void)[] = [];
  /** How often judging each trace has failed. */
  readonly #failures = new Map<string, number>();
  #reading = 0;
  #kept = 0;
  #failed = 0;

  constructor(judge: Judge, settings: FlushSettings) {
    this.#judge = judge;
    this.#settings = settings;
  }

  /** Judges what is due, until `limit` parts are kept. Resolves with the number of failures. Rejects if Redis fails. */
  async once(now: number | undefined): Promise<number> {
    const when = { now, force: this.#settings.force };
    let shards = this.#judge.store.keys.shards;
    for (let round = 0; shards.length > 0 && round < MAX_ROUNDS && !this.#isStopped; round++) {
      const turns = await Promise.allSettled(shards.map((shard) => this.#serve(shard, when, true)));
      for (const turn of turns) if (turn.status === 'rejected') throw turn.reason;
      if (this.#kept >= this.#settings.limit) break;
      shards = shards.filter((_, index) => (turns[index] as PromiseFulfilledResult<boolean>).value);
    }
    return this.#failed;
  }

  /** Each shard has a loop of its own, so a dead node holds up no other. Never rejects. */
  async loop(clock: (() => number | undefined) | undefined, intervalMs: number): Promise<void> {
    const pause = (ms: number): Promise<unknown> =>
      sleep(ms, undefined, { signal: this.#stopping.signal }).catch(() => {});
    let reportedAt = -Infinity;
    const serveUntilStopped = async (shard: Shard): Promise<void> => {
      for (let failures = 0; !this.#isStopped;) {
        try {
          const when = { now: checkTime('now()', clock?.()), force: this.#settings.force };
          const hasMore = this.#slow.size < MAX_WAITING && (await this.#serve(shard, when, false));
          failures = 0;
          // All shards wake at the same moment, and so share their writes to the socket.
          if (!hasMore) await pause(intervalMs - (Date.now() % intervalMs));
        } catch (error) {
          // An outage is one fact, however many shards meet it.
          if (performance.now() - reportedAt > MAX_OUTAGE_DELAY_MS) {
            reportedAt = performance.now();
            this.#report(error as Error);
          }
          await pause(backOffMs(++failures, FIRST_OUTAGE_DELAY_MS, MAX_OUTAGE_DELAY_MS));
        }
      }
    };
    await Promise.all(this.#judge.store.keys.shards.map(serveUntilStopped));
    await Promise.all(this.#slow.values());
  }

  stop(): void {
    this.#stopping.abort();
  }

  get #isStopped(): boolean {
    return this.#stopping.signal.aborted || this.#settings.signal?.aborted === true;
  }

  /** One shard's turn. Resolves with whether another would find work. */
  async #serve(shard: Shard, when: When, isSinglePass: boolean): Promise<boolean> {
    const { due, more } = await reserve(this.#judge.store, shard, when);
    // With `force`, a part that is being judged or has just failed is due again at once.
    const fresh = due.filter(
      ({ traceId }) => !this.#slow.has(traceId) && !(isSinglePass && this.#failures.has(traceId)),
    );
    if (fresh.length === 0) return more && due.length === 0;

    const peers = await this.#judge.meetPeers();
    const quick: Reserved[] = [];
    const slow: Promise<void>[] = [];
    for (const trace of byTrace(fresh)) {
      if (this.#judge.needsSpans(trace.parts[0]!)) slow.push(this.#judgeApart(shard, trace, when, peers, isSinglePass));
      else quick.push(trace);
    }
    const settled = (async () => {
      await Promise.all(quick.map(async (trace) => (trace.finding = await this.#judge.judge(trace.parts[0]!, peers))));
      return quick.length > 0 && this.#settle(shard, quick, when);
    })();
    const [hasWoken] = await Promise.all([settled, ...(isSinglePass ? slow : [])]);
    return more || hasWoken || (isSinglePass && slow.length > 0);
  }

  /** Reading spans takes time, and a user's function may hang, so such a trace holds up no other. */
  #judgeApart(shard: Shard, trace: Reserved, when: When, peers: Peers, isSinglePass: boolean): Promise<void> {
    const part = trace.parts[0]!;
    const work = async (): Promise<void> => {
      if (this.#reading < Math.min(this.#settings.concurrency, MAX_READING)) this.#reading++;
      else await new Promise<void>((resolve) => this.#waitingToRead.push(resolve));
      if (!this.#isStopped) trace.finding = await this.#judgeInTime(part, peers);
      const next = this.#waitingToRead.shift();
      if (next) next();
      else this.#reading--;
      await this.#settle(shard, [trace], when);
    };
    const done = work().finally(() => this.#slow.delete(part.traceId));
    this.#slow.set(
      part.traceId,
      done.catch((error: Error) => void (isSinglePass || this.#report(error))),
    );
    return isSinglePass ? done : Promise.resolve();
  }

  /** Gives nothing after a failure, which it reports. */
  async #judgeInTime(part: DuePart, peers: Peers): Promise<Finding | undefined> {
    const { callbackTimeoutMs, signal } = this.#settings;
    const timeout = new AbortController();
    const timer = setTimeout(() => timeout.abort(), callbackTimeoutMs);
    try {
      const judged = (async () => this.#judge.judge(part, peers))();
      const finding = await unlessAborted(judged, signal ? AbortSignal.any([signal, timeout.signal]) : timeout.signal);
      this.#failures.delete(part.traceId);
      return finding;
    } catch (cause) {
      if (signal?.aborted) return undefined;
      if (this.#failures.size >= MAX_REMEMBERED_FAILURES) this.#failures.clear();
      this.#failures.set(part.traceId, (this.#failures.get(part.traceId) ?? 0) + 1);
      this.#failed++;
      const [code, problem] = timeout.signal.aborted
        ? (['CALLBACK_TIMEOUT', `it took over ${callbackTimeoutMs} ms (callbackTimeoutMs).`] as const)
        : (['CALLBACK_FAILED', messageOf(cause)] as const);
      this.#report(
        new SpansBufferError(code, `Trace ${quote(part.traceId)} could not be judged: ${problem}`, { cause }),
      );
      return undefined;
    } finally {
      clearTimeout(timer);
    }
  }

  /** Resolves with whether other parts may have fallen due. */
  async #settle(shard: Shard, traces: Reserved[], when: When): Promise<boolean> {
    const { store, gate } = this.#judge;
    const { retryDelayMs, maxRetryDelayMs } = this.#settings;
    const parts = traces.flatMap(({ parts, finding }) => parts.map((part) => ({ ...part, finding })));
    const judgements = parts.map(({ ref, spans, traceId, finding }): Judgement => {
      if (finding) return { ref, spans, verdict: finding.verdict, isWanted: finding.isWanted };
      const failures = this.#failures.get(traceId);
      return { ref, spans, retryInMs: failures ? backOffMs(failures, retryDelayMs, maxRetryDelayMs) : 0 };
    });
    const { results, more } = await settleReserved(store, shard, judgements, { ...when, ttlMs: gate.verdictTtlMs });
    for (const [index, result] of results.entries()) {
      if (!result) continue;
      if (isDelivered(result.verdict)) this.#kept++;
      if (gate.onSettled) await this.#judge.conclude(parts[index]!.finding!, result);
    }
    return more;
  }

  #report(error: Error): void {
    this.#judge.events.report(error, this.#settings.onError);
  }
}

/** The parts of one trace share one finding. */
function byTrace(parts: DuePart[]): Iterable<Reserved> {
  const traces = new Map<string, Reserved>();
  for (const part of parts) {
    const name = part.ref.slice(0, part.ref.lastIndexOf(' '));
    if (!traces.get(name)?.parts.push(part)) traces.set(name, { parts: [part] });
  }
  return traces.values();
}
