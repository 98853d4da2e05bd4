import type { Shard } from '../../store/prefix/keys.js';
import type { AddResult, Tally } from '../../store/scripts/span-writer.js';
import { endOfTurn, inPortions, planCalls, withoutKnown, type Plan, type PlannedSpan, type Rules } from './plans.js';

/** One call of processSpans, told of the fate of each of its spans. */
export interface Batch {
  now: number | undefined;
  settle(isDuplicate: boolean): void;
  fail(error: Error): void;
}

export interface QueuedSpan extends PlannedSpan {
  batch: Batch;
}

/** What all lanes share. */
export interface Way extends Rules {
  send(shard: Shard, plans: Plan[], tally: Tally): Promise<AddResult>;
  /** Gives the test of whether a span of this trace, whose id Redis knows, is no duplicate after all. */
  compareWithHeld(traceName: string): Promise<(span: PlannedSpan) => boolean>;
}

const NO_TALLY: Tally = { duplicates: 0, rejected: 0 };

/**
 * The way into one shard. It sends spans in turns, and whatever arrives during one turn shares the
 * next, so many small batches cost about what one large batch does.
 */
export class Lane {
  readonly #shard: Shard;
  readonly #way: Way;
  #queue: QueuedSpan[] = [];
  #rejections: { batch: Batch; count: number }[] = [];
  #isRunning = false;

  constructor(shard: Shard, way: Way) {
    this.#shard = shard;
    this.#way = way;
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
    const { calls, duplicates } = planCalls(spans, this.#way);
    const outcomes = await Promise.allSettled(
      calls.map((plans, index) => this.#call(plans, index === 0 ? { duplicates, rejected } : NO_TALLY)),
    );
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  }

  async #call(plans: Plan[], tally: Tally): Promise<void> {
    const { known, deferred } = await this.#way.send(this.#shard, plans, tally);
    if (known.length > 0) {
      const sorted = await Promise.all(
        known.map(async ([i, ids]) => withoutKnown(plans[i]!, ids, await this.#way.compareWithHeld(plans[i]!.name))),
      );
      const rests = sorted.map(({ rest }) => rest).filter(({ subtrees }) => subtrees.length > 0);
      await this.#call(rests, { duplicates: sorted.reduce((sum, one) => sum + one.duplicates, 0), rejected: 0 });
    }
    for (const [index, portions] of deferred) {
      for (const portion of inPortions(plans[index]!, portions)) await this.#call([portion], NO_TALLY);
    }
  }
}
