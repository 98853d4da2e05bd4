import type { Shard } from '../../store/prefix/keys.js';
import type { AddResult, Tally } from '../../store/scripts/span-writer.js';
import { endOfTurn, inPortions, planCalls, withoutKnown, type Plan, type PlannedSpan } from './plans.js';

/** One call of processSpans, told of the fate of each of its spans. */
export interface Batch {
  now: number | undefined;
  settle(isDuplicate: boolean): void;
  fail(error: Error): void;
}

export interface QueuedSpan extends PlannedSpan {
  batch: Batch;
}

export type Send = (shard: Shard, plans: Plan[], tally: Tally) => Promise<AddResult>;

const NO_TALLY: Tally = { duplicates: 0, rejected: 0 };

/**
 * The way into one shard. It sends spans in turns, and whatever arrives during one turn shares the
 * next, so many small batches cost about what one large batch does.
 */
export class Lane {
  readonly #shard: Shard;
  readonly #send: Send;
  #queue: QueuedSpan[] = [];
  #rejections: { batch: Batch; count: number }[] = [];
  #isRunning = false;

  constructor(shard: Shard, send: Send) {
    this.#shard = shard;
    this.#send = send;
  }

  add(span: QueuedSpan): void {
    this.#queue.push(span);
    this.#start();
  }

  /** Has the shard count a batch's rejected spans. The batch hears of it as of one more span. */
  countRejected(batch: Batch, count: number): void {
    this.#rejections.push({ batch, count });
    this.#start();
  }

  #start(): void {
    if (this.#isRunning) return;
    this.#isRunning = true;
    // Requests that arrived together are all handled before this runs.
    setImmediate(() => void this.#run());
  }

  async #run(): Promise<void> {
    const spans = this.#queue;
    const rejections = this.#rejections;
    this.#queue = [];
    this.#rejections = [];

    let done = 0;
    try {
      do {
        const turn = spans.slice(done, endOfTurn(spans, done));
        const rejected = rejections.reduce((total, { count }) => total + count, 0);
        await this.#store(turn, rejected);
        done += turn.length;
        for (const span of turn) span.batch.settle(span.isDuplicate);
        for (const { batch } of rejections.splice(0)) batch.settle(false);
      } while (done < spans.length);
    } catch (error) {
      // Those who came later fail now too, rather than after a timeout of their own.
      const waiting = [...spans.slice(done), ...rejections, ...this.#queue.splice(0), ...this.#rejections.splice(0)];
      for (const { batch } of waiting) batch.fail(error as Error);
    }

    this.#isRunning = false;
    if (this.#queue.length + this.#rejections.length > 0) this.#start();
  }

  /** Redis works on one call while the next is being compressed. */
  async #store(spans: QueuedSpan[], rejected: number): Promise<void> {
    const { calls, duplicates } = planCalls(spans);
    const outcomes = await Promise.allSettled(
      calls.map((plans, index) => this.#call(plans, index === 0 ? { duplicates, rejected } : NO_TALLY)),
    );
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  }

  async #call(plans: Plan[], tally: Tally): Promise<void> {
    const { known, deferred } = await this.#send(this.#shard, plans, tally);
    const rest = known
      .map(([index, ids]) => withoutKnown(plans[index]!, ids))
      .filter(({ subtrees }) => subtrees.length > 0);
    if (rest.length > 0) await this.#call(rest, NO_TALLY);
    for (const [index, portions] of deferred) {
      for (const portion of inPortions(plans[index]!, portions)) await this.#call([portion], NO_TALLY);
    }
  }
}
