import type { Shard } from '../../store/prefix/keys.js';
import type { AddResult, Counts } from '../../store/scripts/span-writer.js';
import {
  type Arrival,
  type Caller,
  endOfTurn,
  inSmallerBatches,
  type Plan,
  planCalls,
  type Rules,
  withoutKnown,
} from './plans.js';

/** What all queues share. */
export interface Sender extends Rules {
  startSoon(run: () => void): void;
  send(shard: Shard, plans: Plan[], counts: Counts): Promise<AddResult>;
  /** Gives the test of whether a row of this plan, whose id Redis knows, is no duplicate after all. */
  compareWithHeld(plan: Plan): Promise<(row: number) => boolean>;
}

const NO_COUNTS: Counts = { duplicates: 0, rejected: 0 };

/**
 * The way into one shard. It sends spans in turns, and whatever arrives during one turn shares the
 * next, so many small batches cost about what one large batch does.
 */
export class ShardQueue {
  readonly #shard: Shard;
  readonly #sender: Sender;
  #queue: Arrival[] = [];
  #rejections: { caller: Caller; count: number }[] = [];
  #isRunning = false;

  constructor(shard: Shard, sender: Sender) {
    this.#shard = shard;
    this.#sender = sender;
  }

  add(arrival: Arrival): void {
    this.#queue.push(arrival);
    this.#start();
  }

  /** Has the shard count a caller's rejected spans. The caller hears of it as of one more arrival. */
  countRejected(caller: Caller, count: number): void {
    this.#rejections.push({ caller, count });
    this.#start();
  }

  #start(): void {
    if (this.#isRunning) return;
    this.#isRunning = true;
    this.#sender.startSoon(() => void this.#run());
  }

  async #run(): Promise<void> {
    const arrivals = this.#queue;
    const rejections = this.#rejections;
    this.#queue = [];
    this.#rejections = [];

    let done = 0;
    try {
      do {
        const turn = arrivals.slice(done, endOfTurn(arrivals, done));
        const rejected = rejections.reduce((total, { count }) => total + count, 0);
        await this.#store(turn, rejected);
        done += turn.length;
        for (const { caller } of turn) caller.settle();
        for (const { caller } of rejections.splice(0)) caller.settle();
      } while (done < arrivals.length);
    } catch (error) {
      // Those who came later fail now too, rather than after a timeout of their own.
      const waiting = [...arrivals.slice(done), ...rejections, ...this.#queue.splice(0), ...this.#rejections.splice(0)];
      for (const { caller } of waiting) caller.settle(error as Error);
    }

    this.#isRunning = false;
    if (this.#queue.length + this.#rejections.length > 0) this.#start();
  }

  /** Redis works on one call while the next is being compressed. */
  async #store(turn: Arrival[], rejected: number): Promise<void> {
    const { calls, duplicates } = planCalls(turn, this.#sender);
    const outcomes = await Promise.allSettled(
      calls.map((plans, index) => this.#call(plans, index === 0 ? { duplicates, rejected } : NO_COUNTS)),
    );
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  }

  async #call(plans: Plan[], counts: Counts): Promise<void> {
    const { known, deferred } = await this.#sender.send(this.#shard, plans, counts);
    if (known.length > 0) {
      const sorted = await Promise.all(
        known.map(async ([i, ids]) => withoutKnown(plans[i]!, ids, await this.#sender.compareWithHeld(plans[i]!))),
      );
      const rests = sorted.map(({ rest }) => rest).filter(({ subtrees }) => subtrees.length > 0);
      await this.#call(rests, { duplicates: sorted.reduce((sum, one) => sum + one.duplicates, 0), rejected: 0 });
    }
    for (const [index, batches] of deferred) {
      for (const smaller of inSmallerBatches(plans[index]!, batches)) await this.#call([smaller], NO_COUNTS);
    }
  }
}
