// The way of a due trace to its verdict: reserve, judge, settle. It takes no callback's slot, so a back end that is
// down stops no trace from being dropped.
import { setMaxListeners } from 'node:events';
import { setImmediate as afterThisLoopTurn, setTimeout as sleep } from 'node:timers/promises';
import { type DuePart, isDelivered } from '../../store/encoding/evidence.js';
import type { Shard } from '../../store/prefix/keys.js';
import { PARTS_PER_CALL, reserve, settleReserved, type When } from '../../store/scripts/verdicts.js';
import { checkTime } from '../checks.js';
import { type FlushSettings, outageDelayMs } from '../flush/flush-options.js';
import type { Finding, Judge } from './judge.js';
import { type Attempt, SlowTraces } from './slow-traces.js';

/** The reserved parts of one trace, which share what the judge made of it. */
type Judged = [parts: DuePart[], attempt: Attempt];

/** No more traces are reserved while this many wait for their spans to be read. */
const MAX_SLOW = 2048;
/** A single pass with `force` would otherwise never end beside a writer. */
const MAX_ROUNDS = 1000;
const REPORT_OUTAGE_EVERY_MS = 5000;

/** Judges due traces for one flusher, in a single pass or until it is stopped. */
export class Judging {
  readonly #judge: Judge;
  readonly #settings: FlushSettings;
  readonly #stopping = new AbortController();
  readonly #slow: SlowTraces;
  /** The slow traces that are not settled yet, by id. */
  readonly #unsettled = new Map<string, Promise<unknown>>();
  /** The traces that a span has reached while they were judged. Each is judged once more, and then no longer waits. */
  readonly #changed = new Set<string>();
  #kept = 0;
  #reportedOutageAt = -Infinity;

  constructor(judge: Judge, settings: FlushSettings) {
    this.#judge = judge;
    this.#settings = settings;
    this.#slow = new SlowTraces(settings, this.#stopping.signal, (error) => this.#report(error));
    // Every shard's loop sleeps on it.
    setMaxListeners(0, this.#stopping.signal);
  }

  /** Judges what is due, until `limit` parts are kept. Resolves with the number of failures. Rejects if Redis fails. */
  async once(now: number | undefined): Promise<number> {
    const { force, limit } = this.#settings;
    const { failures } = this.#slow;
    const serveAll = async (shard: Shard): Promise<void> => {
      for (let round = 0, hasMore = true; hasMore && round < MAX_ROUNDS && !this.#isStopped; round++) {
        const turn = await this.#serve(shard, { now, force }, failures);
        const woken = await Promise.all(turn.slow);
        hasMore = (turn.hasMore || woken.length > 0) && this.#kept < limit;
      }
    };
    for (const shard of await Promise.allSettled(this.#judge.store.keys.shards.map(serveAll))) {
      if (shard.status === 'rejected') throw shard.reason;
    }
    return failures.size;
  }

  /** Each shard has a loop of its own, so a dead node holds up no other. Never rejects. */
  async loop(clock: (() => number | undefined) | undefined, intervalMs: number): Promise<void> {
    const pause = (ms: number): Promise<void> =>
      sleep(ms, undefined, { signal: this.#stopping.signal }).catch(() => {});
    const serveUntilStopped = async (shard: Shard): Promise<void> => {
      for (let failures = 0; !this.#isStopped;) {
        try {
          const when = { now: checkTime('now()', clock?.()), force: this.#settings.force };
          const turn = this.#unsettled.size < MAX_SLOW ? await this.#serve(shard, when, this.#unsettled) : undefined;
          for (const settled of turn?.slow ?? []) settled.catch((error: Error) => this.#reportOutage(error));
          failures = 0;
          // All shards wake at the same moment, and so share their writes to the socket.
          if (!turn?.hasMore) await pause(intervalMs - (Date.now() % intervalMs));
        } catch (error) {
          this.#reportOutage(error as Error);
          await pause(outageDelayMs(++failures));
        }
      }
    };
    await Promise.all(this.#judge.store.keys.shards.map(serveUntilStopped));
    await Promise.allSettled(this.#unsettled.values());
  }

  stop(): void {
    this.#stopping.abort();
  }

  get #isStopped(): boolean {
    return this.#stopping.signal.aborted || this.#settings.signal?.aborted === true;
  }

  /**
   * One shard's turn. Traces whose evidence is enough are settled together, and each slow one by itself, later. With
   * `force`, the traces that are to be `skipped` stay at the head of the queue, so it looks that much further.
   */
  async #serve(
    shard: Shard,
    when: When,
    skipped: ReadonlyMap<string, unknown>,
  ): Promise<{ hasMore: boolean; slow: Promise<unknown>[] }> {
    const judge = this.#judge;
    const { due, more } = await reserve(judge.store, shard, when, PARTS_PER_CALL + (when.force ? skipped.size : 0));
    // A failed trace may be due again so soon that the answer to its settling has come with this one.
    if (due.some(({ traceId }) => skipped.has(traceId))) await afterThisLoopTurn();
    const traces = byTrace(due.filter(({ traceId }) => !skipped.has(traceId)));
    if (traces.length === 0) return { hasMore: more && due.length === 0, slow: [] };

    const peers = await judge.meetPeers();
    const [quick, needingSpans]: [DuePart[][], DuePart[][]] = [[], []];
    for (const parts of traces) (judge.needsSpans(parts[0]!) ? needingSpans : quick).push(parts);
    const findings = quick.map(([part]) => judge.judge(part!, peers));
    // Only budgets answer later.
    const isAsking = findings.some((finding) => finding instanceof Promise);
    const found = isAsking ? await Promise.all(findings.map(async (finding) => finding)) : findings;
    const judged = quick.map((parts, index): Judged => [parts, found[index] as Finding]);
    const hasWoken = judged.length > 0 && (await this.#settle(shard, judged, when));

    const slow = needingSpans.map((parts) => {
      const { traceId } = parts[0]!;
      const settled = this.#slow
        .attempt(traceId, () => judge.judge(parts[0]!, peers))
        .then((attempt) => this.#settle(shard, [[parts, attempt]], when))
        .finally(() => this.#unsettled.delete(traceId));
      this.#unsettled.set(traceId, settled);
      return settled;
    });
    return { hasMore: more || hasWoken, slow };
  }

  /** Resolves with whether other parts may have fallen due. */
  async #settle(shard: Shard, traces: Judged[], when: When): Promise<boolean> {
    const { store, gate } = this.#judge;
    const judgements = traces.flatMap(([parts, attempt]) => {
      const isFinal = this.#changed.delete(parts[0]!.traceId);
      return parts.map((part) => ({ part, attempt, isFinal }));
    });
    const { results, more } = await settleReserved(store, shard, judgements, { ...when, ttlMs: gate.verdictTtlMs });
    if (this.#changed.size >= MAX_SLOW) this.#changed.clear();
    for (const [index, result] of results.entries()) {
      const { part, attempt } = judgements[index]!;
      if (result === 'changed') this.#changed.add(part.traceId);
      else if (result && 'verdict' in attempt) {
        if (isDelivered(result.verdict)) this.#kept++;
        if (gate.onSettled) await this.#judge.conclude(attempt, result);
      }
    }
    return more;
  }

  /** An outage is one fact, however many shards meet it. */
  #reportOutage(error: Error): void {
    if (performance.now() - this.#reportedOutageAt < REPORT_OUTAGE_EVERY_MS) return;
    this.#reportedOutageAt = performance.now();
    this.#report(error);
  }

  #report(error: Error): void {
    this.#judge.events.report(error, this.#settings.onError);
  }
}

function byTrace(parts: DuePart[]): DuePart[][] {
  const traces = new Map<string, DuePart[]>();
  for (const part of parts) {
    const name = part.ref.slice(0, part.ref.lastIndexOf(' '));
    if (!traces.get(name)?.push(part)) traces.set(name, [part]);
  }
  return [...traces.values()];
}
