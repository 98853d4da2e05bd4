// A claim leases a segment to one flusher for `leaseMs`. The flusher renews the lease until it acknowledges or releases
// the segment. If it dies or stalls instead, the lease runs out, and the next claim takes the segment as a suspect.
// From then on Redis ignores the first flusher, which learns so in `#write`.
import { setImmediate as afterThisLoopTurn } from 'node:timers/promises';
import type { Shard } from '../../store/prefix/keys.js';
import { acknowledge, endTrial, release, renew, startTrial, type Lease } from '../../store/scripts/leases.js';
import type { Store } from '../../store/store.js';
import type { Delivery, Outcome } from './delivery.js';

/** Sends leases of one shard to Redis, and resolves with the delivery ids of those that were lost. */
type Write = (store: Store, leases: Lease[]) => Promise<string[]>;

/** How long an ending waits for those of other segments, since a call costs as much as many segments do. */
const MAX_GATHERING_MS = 50;

const LOST_AT_RENEWAL = 'the lease ran out before it could be renewed.';
const LOST_AT_RELEASE = 'the lease ran out before it could be handed back.';
const LOST_AT_ACKNOWLEDGEMENT = 'the lease ran out before the acknowledgement, so it may be delivered twice.';

/** Tells Redis what becomes of a flusher's leases, in batches, and reports each lost one once. Nothing here rejects. */
export class Leases {
  readonly leaseMs: number;
  /** The first failure of Redis. */
  error: Error | undefined;
  readonly #store: Store;
  readonly #onLost: (error: Error) => void;
  readonly #onRedisError: (error: Error) => void;
  readonly #held = new Set<Delivery>();
  readonly #writes = new Set<Promise<unknown>>();
  #ended: Record<Outcome, Delivery[]> | undefined;
  #onNoneHeld: (() => void) | undefined;

  constructor(store: Store, onLost: (error: Error) => void, onRedisError: (error: Error) => void) {
    this.leaseMs = store.options.leaseMs;
    this.#store = store;
    this.#onLost = onLost;
    this.#onRedisError = onRedisError;
  }

  hold(delivery: Delivery): void {
    this.#held.add(delivery);
  }

  /** Renews after a quarter of a lease, so that two renewals in a row can fail. Those nearly due share the calls. */
  renew(): void {
    const now = performance.now();
    const olderThan = (ms: number): Delivery[] => [...this.#held].filter(({ leasedAt }) => now - leasedAt >= ms);
    if (olderThan(this.leaseMs / 4).length > 0) void this.#extend(olderThan(this.leaseMs / 8), renew);
  }

  /** Has Redis delete the segment, and count its spans under `reason`. */
  acknowledge(delivery: Delivery, reason: 'delivered' | 'deadLettered'): void {
    this.#end(delivery, reason);
  }

  /** Has Redis offer the segment again after `delayMs`, with one attempt used. */
  release(delivery: Delivery, delayMs: number): void {
    delivery.lease.delayMs = delayMs;
    this.#end(delivery, 'failed');
  }

  /** Has Redis offer the segments again at once, with no attempt used. */
  async handBack(deliveries: Delivery[]): Promise<void> {
    const held = deliveries.filter((delivery) => this.#letGo(delivery));
    await this.#track(this.#write(held, (store, leases) => release(store, leases, false), LOST_AT_RELEASE));
  }

  /** Tells Redis whether to blame this segment if its lease runs out. Resolves with whether Redis has heard. */
  async setOnTrial(delivery: Delivery, isOnTrial: boolean): Promise<boolean> {
    const write = isOnTrial ? startTrial : endTrial;
    return (await this.#extend([delivery], (store) => write(store, delivery.lease))) && delivery.state === 'held';
  }

  /** Resolves once Redis has heard of everything so far, or has failed to. */
  async written(): Promise<void> {
    while (this.#writes.size > 0) await Promise.all(this.#writes);
  }

  #extend(deliveries: Delivery[], write: Write): Promise<boolean> {
    const now = performance.now();
    for (const delivery of deliveries) delivery.leasedAt = now;
    return this.#track(this.#write(deliveries, write, LOST_AT_RENEWAL));
  }

  /** Deliveries that end at about the same time share their calls. */
  #end(delivery: Delivery, outcome: Outcome): void {
    if (!this.#letGo(delivery)) return;
    if (!this.#ended)
      void this.#track(this.#writeEnded((this.#ended = { delivered: [], deadLettered: [], failed: [] })));
    this.#ended[outcome].push(delivery);
  }

  async #writeEnded({ delivered, deadLettered, failed }: Record<Outcome, Delivery[]>): Promise<void> {
    await afterThisLoopTurn();
    if (this.#held.size > 0) await this.#othersEnded();
    this.#ended = undefined;
    await Promise.all([
      this.#write(delivered, (store, leases) => acknowledge(store, leases, 'delivered'), LOST_AT_ACKNOWLEDGEMENT),
      this.#write(deadLettered, (store, leases) => acknowledge(store, leases, 'deadLettered'), LOST_AT_ACKNOWLEDGEMENT),
      this.#write(failed, (store, leases) => release(store, leases, true), LOST_AT_RELEASE),
    ]);
  }

  #othersEnded(): Promise<void> {
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, MAX_GATHERING_MS);
      this.#onNoneHeld = () => (clearTimeout(timer), resolve());
    });
  }

  /** Each shard is heard apart, so that the failure of one hides no lease that another has lost. */
  async #write(deliveries: Delivery[], write: Write, ifLost: string): Promise<boolean> {
    // A renewal that crosses the delivery's own ending finds the lease gone, and that is no loss.
    const state = deliveries[0]?.state;
    let isWritten = true;
    const writeShard = async (some: Delivery[]): Promise<void> => {
      try {
        const leases = some.map(({ lease }) => lease);
        const lost = new Set(await write(this.#store, leases));
        if (lost.size === 0) return;
        for (const one of some) if (one.state === state && lost.has(one.lease.deliveryId)) this.#lose(one, ifLost);
      } catch (error) {
        if (isWritten) this.#onRedisError(error as Error);
        this.error ??= error as Error;
        isWritten = false;
      }
    };
    await Promise.all(byShard(deliveries).map(writeShard));
    return isWritten;
  }

  /** Another flusher has the segment. A callback that still runs is aborted, and one that has not started never will. */
  #lose(delivery: Delivery, problem: string): void {
    if (delivery.state === 'lost') return;
    const error = delivery.error('LEASE_LOST', problem);
    this.#held.delete(delivery);
    delivery.state = 'lost';
    delivery.abort(error);
    this.#onLost(error);
  }

  /** Returns whether there was a lease to let go of. */
  #letGo(delivery: Delivery): boolean {
    if (!this.#held.delete(delivery)) return false;
    delivery.state = 'ended';
    if (this.#held.size === 0) this.#onNoneHeld?.();
    return true;
  }

  #track<T>(work: Promise<T>): Promise<T> {
    this.#writes.add(work);
    void work.then(() => this.#writes.delete(work));
    return work;
  }
}

function byShard(deliveries: Delivery[]): Delivery[][] {
  const groups = new Map<Shard, Delivery[]>();
  for (const delivery of deliveries) {
    const group = groups.get(delivery.claim.shard);
    if (group) group.push(delivery);
    else groups.set(delivery.claim.shard, [delivery]);
  }
  return [...groups.values()];
}
