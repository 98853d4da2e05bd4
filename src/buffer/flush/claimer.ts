import type { Shard } from '../../store/prefix/keys.js';
import type { Layout } from '../../store/prefix/layout.js';
import type { SegmentReader } from '../../store/scripts/segment-reader.js';
import type { Store } from '../../store/store.js';
import type { Events } from '../events.js';
import { ClaimReader, type Claimed } from './claim-reader.js';
import type { ClaimSettings } from './flush-options.js';
import type { Pace } from './pace.js';
import { Pass, type PassPlan } from './pass.js';

/** Begins a buffer's passes, and keeps what one leaves to the next. */
export class Claimer {
  /** The pace of the last flush that ended. The next starts from it, and so with a full reserve. */
  pace: Pace | undefined;
  readonly #store: Store;
  readonly #layout: Layout;
  readonly #reader: ClaimReader;
  readonly #events: Events;
  #turn: number;

  constructor(store: Store, layout: Layout, reader: SegmentReader, events: Events) {
    this.#store = store;
    this.#layout = layout;
    this.#reader = new ClaimReader(store, reader);
    this.#events = events;
    this.#turn = Math.floor(Math.random() * store.keys.shards.length);
  }

  async begin(plan: Omit<PassPlan, 'shards'>, without: readonly Shard[] = []): Promise<Pass> {
    await this.#layout.checkAndKeep();
    const skipped = new Set(without);
    const shards = this.#shardsInTurn().filter((shard) => !skipped.has(shard));
    return new Pass(this.#store, this.#reader, { ...plan, shards });
  }

  /** Claims all that the limits allow at once, for a caller that holds the leases itself. */
  async pass(now: number | undefined, settings: ClaimSettings, take: (claimed: Claimed[]) => void): Promise<Pass> {
    const pass = await this.begin({
      ...settings,
      now,
      take: (claimed) => {
        for (const one of claimed) this.measure(one);
        take(claimed);
      },
      report: (error) => this.#events.report(error, settings.onError),
    });
    while (pass.canClaim) {
      await pass.claim(Infinity);
      await pass.finished();
    }
    return pass;
  }

  /** For a segment that reaches the application. One that is handed back untried comes again as a first attempt. */
  measure({ record, claimedAt }: Claimed): void {
    if (record.attempt === 1) this.#events.metrics.recordSegment(record, claimedAt);
  }

  /** The shard that goes first changes with every pass, so a small limit starves none. */
  #shardsInTurn(): Shard[] {
    const { shards } = this.#store.keys;
    const first = (this.#turn = (this.#turn + 1) % shards.length);
    return [...shards.slice(first), ...shards.slice(0, first)];
  }
}
