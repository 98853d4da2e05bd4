import { afterReading } from '../../store/client/timer.js';
import type { SegmentRecord } from '../../store/encoding/records.js';
import type { Shard } from '../../store/prefix/keys.js';
import { claim, SEGMENTS_PER_CALL, type Claim, type ClaimRequest } from '../../store/scripts/leases.js';
import type { Store } from '../../store/store.js';
import type { FlushResult } from '../../types.js';

/** A pass goes on without a shard that takes longer to answer, so that a dead node holds up no other. */
const LATE_AFTER_MS = 250;
/** A small claim first asks a few shards for this many each, because a call costs more than a segment. */
const FIRST_SHARE = 64;
/** Shards are asked in this many groups, and a slow one holds up the next for no longer than this. */
const [GROUPS, GROUP_WAIT_MS] = [4, 15];

export interface PassOptions extends Omit<ClaimRequest, 'mayExceed'> {
  /** Hears of each segment that was claimed and cannot be read. */
  report: (error: Error) => void;
  /** Hears of the first shard that fails. The others are still served. */
  onRedisError?: (error: Error) => void;
  /** Where the segments go. They are advanced whenever a shard has been served. */
  slots?: { isStopped: boolean; advance(): void };
}

export interface Turn {
  /** Leases due segments of one shard, up to its share of the pass's limits. */
  claim(): Promise<ShardClaim>;
}

/** `sentAt` is by `performance.now()`. */
export type ShardClaim = Claim & { pass: Pass; shard: Shard; sentAt: number };

/** One walk over the shards, within one limit on segments and bytes. */
export class Pass {
  readonly result: FlushResult = { delivered: 0, failed: 0 };
  /** The first failure of a shard. */
  error: Error | undefined;
  readonly #store: Store;
  readonly #options: PassOptions;
  /** The shards that may have more and are not being asked, in the order of their turns. */
  readonly #shards: Set<Shard>;
  readonly #serving = new Map<Promise<void>, Shard>();
  readonly #failedIds = new Set<string | null>();
  /** What has been claimed, and what unanswered calls may still claim. */
  #segments = 0;
  #bytes = 0;

  constructor(store: Store, shards: Shard[], options: PassOptions) {
    this.#store = store;
    this.#shards = new Set(shards);
    this.#options = options;
  }

  /** Whether due segments may be left. */
  get hasMore(): boolean {
    return this.#shards.size > 0;
  }

  get canClaim(): boolean {
    return this.hasMore && this.#segments < this.#options.limit && this.#bytes < this.#options.maxBytes;
  }

  /** The shards that `giveTurns` did not wait for, and that are not served yet. */
  get lateShards(): Shard[] {
    return [...this.#serving.values()];
  }

  /**
   * Has up to `count` segments claimed and served. The shards get equal shares, and what some leave unused goes to
   * those that have more. It never rejects.
   */
  async giveTurns(count: number, serve: (turn: Turn) => Promise<void>): Promise<void> {
    const { now, force, limit, maxBytes, slots } = this.#options;
    const answered: Promise<void>[] = [];
    for (let leastShare = FIRST_SHARE; count > 0 && this.canClaim && !slots?.isStopped; leastShare = 1) {
      const wanted = Math.min(count, limit - this.#segments);
      const shards = [...this.#shards].slice(0, Math.ceil(wanted / leastShare));
      for (const shard of shards) this.#shards.delete(shard);
      const bytes = Math.floor(Math.min(maxBytes - this.#bytes, Number.MAX_SAFE_INTEGER / 2) / shards.length);
      await askInGroups(shards, (shard, place, onAnswer) => {
        const share = Math.min(Math.ceil((wanted - place) / shards.length), SEGMENTS_PER_CALL);
        const request = { now, force, limit: share, maxBytes: bytes, mayExceed: place === 0 };
        const onClaimed = (claimed: number): void => {
          count -= claimed;
          answered.push(served);
          onAnswer();
        };
        const served = this.track(shard, serve({ claim: () => this.#claim(shard, request, onClaimed) }));
      });
    }
    await Promise.all(answered);
  }

  /** Makes the pass wait for work on a shard, and take its failure. */
  track(shard: Shard, work: Promise<void>): Promise<void> {
    const served = work
      .catch((error: Error) => {
        if (!this.error) this.#options.onRedisError?.(error);
        this.error ??= error;
      })
      .then(() => {
        this.#serving.delete(served);
        this.#options.slots?.advance();
      });
    this.#serving.set(served, shard);
    return served;
  }

  /** Resolves when the late shards have been served too. */
  async finished(): Promise<void> {
    while (this.#serving.size > 0) await Promise.all(this.#serving.keys());
  }

  count({ record }: { record: SegmentRecord }, isDelivered: boolean): void {
    this.result[isDelivered ? 'delivered' : 'failed']++;
    if (!isDelivered) this.#failedIds.add(record.deliveryId);
  }

  countUnread(error: Error): void {
    this.result.failed++;
    this.#options.report(error);
  }

  /** A pass gives no segment a second attempt, although a short back-off can end while it is still claiming. */
  hasFailed({ record }: { record: SegmentRecord }): boolean {
    return this.#failedIds.size > 0 && this.#failedIds.has(record.deliveryId);
  }

  /** Takes a segment that has not run off the limits again. With its shard, the pass asks for it once more. */
  refund({ bytes }: SegmentRecord, shard?: Shard): void {
    this.#segments--;
    this.#bytes -= bytes;
    if (shard) this.#shards.add(shard);
  }

  async #claim(shard: Shard, request: ClaimRequest, onClaimed: (count: number) => void): Promise<ShardClaim> {
    const sentAt = performance.now();
    let claimed: Claim | undefined;
    this.#segments += request.limit;
    this.#bytes += request.maxBytes;
    try {
      claimed = await claim(this.#store, shard, request);
      if (claimed.more) this.#shards.add(shard);
      return { ...claimed, pass: this, shard, sentAt };
    } finally {
      const records = claimed?.records ?? [];
      this.#segments += records.length - request.limit;
      this.#bytes += records.reduce((sum, { bytes }) => sum + bytes, 0) - request.maxBytes;
      onClaimed(records.length);
    }
  }
}

type Ask = (shard: Shard, place: number, onAnswer: () => void) => void;

/**
 * Redis answers commands that arrive together only after the last of them. Asked in groups, the first shards are read
 * while Redis works on the rest. Resolves when all have answered, or are late.
 */
async function askInGroups(shards: Shard[], ask: Ask): Promise<void> {
  const size = Math.ceil(shards.length / GROUPS);
  const answers: Promise<void>[] = [];
  for (const [place, shard] of shards.entries()) {
    if (place > 0 && place % size === 0) await within(GROUP_WAIT_MS, answers.slice(-size));
    answers.push(new Promise((resolve) => ask(shard, place, resolve)));
  }
  await within(LATE_AFTER_MS, answers);
}

function within(ms: number, answers: Promise<void>[]): Promise<void> {
  return new Promise((resolve) => {
    const timer = afterReading(ms, resolve);
    void Promise.all(answers).then(() => {
      timer.clear();
      resolve();
    });
  });
}
