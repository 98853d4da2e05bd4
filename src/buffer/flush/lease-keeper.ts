import { setImmediate as nextTurn } from 'node:timers/promises';
import { DeliveryError } from '../../errors.js';
import type { Shard } from '../../store/prefix/keys.js';
import { acknowledge, adjournTrial, release, renew, startTrial, type Lease } from '../../store/scripts/leases.js';
import type { Store } from '../../store/store.js';
import type { Delivery, Outcome } from './delivery.js';
import { backOffMs, type FlushSettings } from './flush-options.js';

/** Sends leases of one shard to Redis, and resolves with the delivery ids of those that were lost. */
type Write = (deliveries: Delivery[]) => Promise<string[]>;

const LOST_AT_RENEWAL = 'the lease ran out before it could be renewed.';
const LOST_AT_RELEASE = 'the lease ran out before it could be handed back.';
const LOST_AT_ACKNOWLEDGEMENT = 'the lease ran out before the acknowledgement, so it may be delivered twice.';

/** Tells Redis what becomes of a flusher's leases, in batches, and reports each lost one once. Nothing here rejects. */
export class LeaseKeeper {
  readonly #store: Store;
  readonly #settings: FlushSettings;
  readonly #onLost: (error: Error) => void;
  readonly #onRedisError: (error: Error) => void;
  readonly #writes = new Set<Promise<unknown>>();
  #ended: Record<Outcome, Delivery[]> | undefined;

  constructor(
    store: Store,
    settings: FlushSettings,
    onLost: (error: Error) => void,
    onRedisError: (error: Error) => void,
  ) {
    this.#store = store;
    this.#settings = settings;
    this.#onLost = onLost;
    this.#onRedisError = onRedisError;
  }

  /** Renews the leases that are due for it. Two renewals in a row can fail before a lease runs out. */
  renew(held: Delivery[], now: number): void {
    const { leaseMs } = this.#store.options;
    const olderThan = (ms: number): Delivery[] =>
      held.filter(({ state, claimed }) => state === 'held' && now - claimed.leasedAt >= ms);
    if (olderThan(leaseMs / 4).length === 0) return;
    // Those that are nearly due share the calls.
    void this.#extend(olderThan(leaseMs / 8), (deliveries) => renew(this.#store, leasesOf(deliveries)));
  }

  /** Resolves with whether Redis will now blame this delivery for a crash. */
  async startTrial(delivery: Delivery): Promise<boolean> {
    const isWritten = await this.#extend([delivery], () => startTrial(this.#store, delivery.claimed.lease));
    return isWritten && delivery.state === 'held';
  }

  async adjournTrial(delivery: Delivery): Promise<void> {
    await this.#extend([delivery], () => adjournTrial(this.#store, delivery.claimed.lease));
  }

  /** Acknowledges a delivery, or releases it with a back-off. Those that end in one turn of the event loop share calls. */
  end(delivery: Delivery, outcome: Outcome): void {
    if (!letGo(delivery)) return;
    if (!this.#ended) {
      this.#ended = { delivered: [], deadLettered: [], failed: [] };
      void this.#track(this.#writeEndings(this.#ended));
    }
    this.#ended[outcome].push(delivery);
  }

  /** Releases deliveries untried. Resolves with whether Redis has heard of all. */
  handBack(deliveries: Delivery[]): Promise<boolean> {
    const write: Write = (some) => release(this.#store, leasesOf(some), false);
    return this.#track(this.#write(deliveries.filter(letGo), write, LOST_AT_RELEASE));
  }

  /** Resolves once Redis has heard of everything so far, or has failed to. */
  async settled(): Promise<void> {
    while (this.#writes.size > 0) await Promise.all(this.#writes);
  }

  #extend(deliveries: Delivery[], write: Write): Promise<boolean> {
    const now = performance.now();
    for (const { claimed } of deliveries) claimed.leasedAt = now;
    return this.#track(this.#write(deliveries, write, LOST_AT_RENEWAL));
  }

  async #writeEndings(ended: Record<Outcome, Delivery[]>): Promise<void> {
    await nextTurn();
    this.#ended = undefined;
    const { retryDelayMs, maxRetryDelayMs } = this.#settings;
    const backingOff = ({ claimed, countedAttempt }: Delivery): Lease & { delayMs: number } => ({
      ...claimed.lease,
      delayMs: backOffMs(countedAttempt, retryDelayMs, maxRetryDelayMs),
    });
    await Promise.all([
      ...(['delivered', 'deadLettered'] as const).map((reason) =>
        this.#write(ended[reason], (some) => acknowledge(this.#store, leasesOf(some), reason), LOST_AT_ACKNOWLEDGEMENT),
      ),
      this.#write(ended.failed, (some) => release(this.#store, some.map(backingOff), true), LOST_AT_RELEASE),
    ]);
  }

  /** Each shard is heard apart, so that the failure of one hides no lease that another has lost. */
  async #write(deliveries: Delivery[], write: Write, ifLost: string): Promise<boolean> {
    if (deliveries.length === 0) return true;
    // A renewal that crosses the delivery's own ending finds the lease gone, and that is no loss.
    const { state } = deliveries[0]!;
    let hasFailed = false;
    const fail = (error: Error): void => {
      if (!hasFailed) this.#onRedisError(error);
      hasFailed = true;
    };
    const calls = byShard(deliveries).map((some) =>
      write(some).then((lostIds) => {
        if (lostIds.length === 0) return;
        const lost = new Set(lostIds);
        for (const one of some)
          if (one.state === state && lost.has(one.claimed.lease.deliveryId)) this.#lose(one, ifLost);
      }, fail),
    );
    await Promise.all(calls);
    return !hasFailed;
  }

  #lose(delivery: Delivery, problem: string): void {
    if (delivery.state === 'lost') return;
    const error = new DeliveryError('LEASE_LOST', delivery.claimed.lease, problem);
    delivery.state = 'lost';
    delivery.abort(error);
    this.#onLost(error);
  }

  #track<T>(work: Promise<T>): Promise<T> {
    this.#writes.add(work);
    void work.then(() => this.#writes.delete(work));
    return work;
  }
}

/** Returns whether there was a lease to let go of. */
function letGo(delivery: Delivery): boolean {
  if (delivery.state !== 'held') return false;
  delivery.state = 'ended';
  return true;
}

function leasesOf(deliveries: Delivery[]): Lease[] {
  return deliveries.map(({ claimed }) => claimed.lease);
}

function byShard(deliveries: Delivery[]): Delivery[][] {
  const groups = new Map<Shard, Delivery[]>();
  for (const delivery of deliveries) {
    const group = groups.get(delivery.claimed.shard);
    if (group) group.push(delivery);
    else groups.set(delivery.claimed.shard, [delivery]);
  }
  return [...groups.values()];
}
