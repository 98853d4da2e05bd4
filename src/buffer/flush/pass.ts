import type { DeliveryError } from '../../errors.js';
import type { Shard } from '../../store/prefix/keys.js';
import { claim, SEGMENTS_PER_CALL, type ClaimRequest } from '../../store/scripts/leases.js';
import type { Store } from '../../store/store.js';
import type { Claimed, ClaimReader, Recipient } from './claim-reader.js';
import { inWaves, within } from './waves.js';

/** A claim goes on without a shard that takes longer to answer, so that a dead node holds up no other. */
const LATE_AFTER_MS = 250;
/** A small claim first asks a few shards for this many each, because a call costs more than a segment. */
const FIRST_SHARE = 8;

export interface PassPlan {
  now: number | undefined;
  force: boolean;
  limit: number;
  maxBytes: number;
  /** In the order in which they are asked. */
  shards: Shard[];
  /** Gets segments as soon as their shard has been read. */
  take(claimed: Claimed[]): void;
  report(error: Error): void;
  /** Called whenever a shard has been served, or has failed. */
  onServed?(): void;
}

/** One walk over the shards, within one limit on segments and bytes. It claims in as many portions as are asked for. */
export class Pass implements Recipient {
  /** Segments that were claimed but could not be read. */
  missed = 0;
  /** The first failure of a shard. The other shards are still served. */
  error: Error | undefined;
  readonly #store: Store;
  readonly #reader: ClaimReader;
  readonly #plan: PassPlan;
  /** The shards that may have more, and are not being asked. */
  readonly #shards: Shard[];
  /** The shards that are being asked, each with the end of its claim and its read. */
  readonly #serving = new Set<{ shard: Shard; served: Promise<void> }>();
  /** What has been claimed, and what unanswered calls may still claim. */
  #segments = 0;
  #bytes = 0;

  constructor(store: Store, reader: ClaimReader, plan: PassPlan) {
    this.#store = store;
    this.#reader = reader;
    this.#plan = plan;
    this.#shards = [...plan.shards];
  }

  /** Whether due segments may be left. */
  get hasMore(): boolean {
    return this.#shards.length > 0;
  }

  get canClaim(): boolean {
    return this.hasMore && this.#segments < this.#plan.limit && this.#bytes < this.#plan.maxBytes;
  }

  /** Whether a shard was late, and still is. */
  get isWaiting(): boolean {
    return this.#serving.size > 0;
  }

  get lateShards(): Shard[] {
    return [...this.#serving].map(({ shard }) => shard);
  }

  /**
   * Claims and reads up to `count` segments, in rounds. Each gives the shards equal shares of what is left, and the
   * next passes unused shares on to those with more. It never rejects.
   */
  async claim(count: number, isStopped?: () => boolean): Promise<void> {
    const { now, force, limit, maxBytes } = this.#plan;
    const readings: Promise<void>[] = [];
    for (let leastShare = FIRST_SHARE; count > 0 && this.canClaim && !isStopped?.(); leastShare = 1) {
      const wanted = Math.min(count, limit - this.#segments);
      const round = this.#shards.splice(0, Math.ceil(wanted / leastShare));
      const share = Math.floor(Math.min(maxBytes - this.#bytes, Number.MAX_SAFE_INTEGER / 2) / round.length);
      const ask = (shard: Shard, place: number): Promise<void> =>
        new Promise((resolve) => {
          const segments = Math.min(Math.ceil((wanted - place) / round.length), SEGMENTS_PER_CALL);
          const request = { now, force, limit: segments, maxBytes: share, mayExceed: place === 0 };
          const served = this.#serve(shard, request, (claimed) => {
            count -= claimed;
            if (claimed > 0) readings.push(served);
            resolve();
          });
        });
      await within(LATE_AFTER_MS, Promise.all(await inWaves(round, ask)));
    }
    await Promise.all(readings);
  }

  /** Resolves when the late shards have been served too. */
  async finished(): Promise<void> {
    await Promise.all([...this.#serving].map(({ served }) => served));
  }

  /** Takes a segment off the limits again. */
  refund({ record }: Claimed): void {
    this.#segments--;
    this.#bytes -= record.bytes;
  }

  /** Makes sure that a shard is asked again. */
  revisit(shard: Shard): void {
    if (!this.#shards.includes(shard)) this.#shards.push(shard);
  }

  take(claimed: Claimed[]): void {
    this.#plan.take(claimed);
  }

  miss(error: DeliveryError): void {
    this.missed++;
    this.#plan.report(error);
  }

  #serve(shard: Shard, request: ClaimRequest, onAnswer: (claimed: number) => void): Promise<void> {
    const serving = {
      shard,
      served: this.#claimAndRead(shard, request, onAnswer).then(() => {
        this.#serving.delete(serving);
        this.#plan.onServed?.();
      }),
    };
    this.#serving.add(serving);
    return serving.served;
  }

  async #claimAndRead(shard: Shard, request: ClaimRequest, onAnswer: (claimed: number) => void): Promise<void> {
    this.#segments += request.limit;
    this.#bytes += request.maxBytes;
    const sentAt = performance.now();
    const claimed = await claim(this.#store, shard, request).catch(this.#fail);
    const records = claimed?.records ?? [];
    this.#segments += records.length - request.limit;
    this.#bytes -= request.maxBytes;
    for (const { bytes } of records) this.#bytes += bytes;
    if (claimed?.more) this.revisit(shard);
    onAnswer(records.length);
    if (claimed && records.length > 0) await this.#reader.read(shard, claimed, sentAt, this).catch(this.#fail);
  }

  readonly #fail = (error: unknown): undefined => void (this.error ??= error as Error);
}
