import type { Shard } from '../../store/prefix/keys.js';
import type { Layout } from '../../store/prefix/layout.js';
import { acknowledge, release, renew } from '../../store/scripts/leases.js';
import type { Damage, SegmentReader } from '../../store/scripts/segment-reader.js';
import type { Store } from '../../store/store.js';
import type { Events } from '../events.js';
import { Delivery } from './delivery.js';
import { Pass, type PassOptions, type ShardClaim } from './pass.js';
import type { CallbackTimes } from './slots.js';

/** How long a missing dictionary is waited for. A writer puts it back with its next block, and a replica may be behind. */
const MAX_MISSING_MS = 900_000;

/** Begins the passes of one buffer, and reads what they claim. */
export class Claimer {
  /** Those of the last flush that ended, so that the next knows at once how much to claim. */
  times: CallbackTimes = {};
  readonly #layout: Layout;
  readonly #reader: SegmentReader;
  /** Since when each segment has lacked its dictionary, by delivery id, oldest first. */
  readonly #missingSince = new Map<string, number>();
  #firstShard: number;

  constructor(
    readonly store: Store,
    layout: Layout,
    reader: SegmentReader,
    readonly events: Events,
  ) {
    this.#layout = layout;
    this.#reader = reader;
    this.#firstShard = Math.floor(Math.random() * store.keys.shards.length);
  }

  /** The shard that goes first changes with every pass, so a small limit starves none. */
  async beginPass(options: PassOptions, without: readonly Shard[] = []): Promise<Pass> {
    await this.#layout.checkAndKeep();
    const { shards } = this.store.keys;
    const first = (this.#firstShard = (this.#firstShard + 1) % shards.length);
    const inTurn = [...shards.slice(first), ...shards.slice(0, first)].filter((shard) => !without.includes(shard));
    return new Pass(this.store, inTurn, options);
  }

  /** Returns the segments that could be read whole. The others are reported, and retried or deleted. */
  async read(claim: ShardClaim, keepsPieces = false): Promise<Delivery[]> {
    const { pass, shard, records } = claim;
    if (records.length === 0) return [];
    const deliveries = records.map((record) => new Delivery(record, claim));
    const leases = deliveries.map(({ lease }) => lease);
    let lost: string[] = [];
    let contents: Awaited<ReturnType<SegmentReader['read']>>;
    try {
      // Whoever stored a verdict has not waited for the replicas. They have it once they have this later write.
      if (this.store.replicas && records.some(({ verdict }) => verdict)) {
        await this.store.replicas.confirm(shard, () => renew(this.store, leases));
      }
      contents = await this.#reader.read(shard, records, keepsPieces);
      const now = performance.now();
      // Redis was slow, or something blocked the event loop. Another flusher may have these segments by now, and a
      // set that was read may be that of later spans of its trace.
      if (now - claim.sentAt > this.store.options.leaseMs / 2) {
        for (const delivery of deliveries) delivery.leasedAt = now;
        lost = await renew(this.store, leases);
      }
    } catch (error) {
      // If this fails too, the leases run out by themselves.
      release(this.store, leases, false).then(
        (ids) => deliveries.forEach((delivery) => reportIfLost(delivery, ids)),
        () => {},
      );
      throw error;
    }

    const whole: Delivery[] = [];
    const damaged: [Delivery, Damage][] = [];
    deliveries.forEach((delivery, index) => {
      const spans = contents[index]!;
      if (reportIfLost(delivery, lost)) return;
      if (!Array.isArray(spans)) return void damaged.push([delivery, spans]);
      delivery.segment.spans = spans;
      whole.push(delivery);
    });
    if (damaged.length > 0) void pass.track(shard, this.#retryOrDelete(damaged));
    return whole;
  }

  /** For a segment that reaches the application. One that is handed back untried comes again as a first attempt. */
  measure({ record, claim }: Delivery): void {
    if (record.attempt === 1) this.events.metrics.recordSegment(record, claim.now);
  }

  async #retryOrDelete(damaged: [Delivery, Damage][]): Promise<void> {
    for (const [{ lease }, { mayMend }] of damaged) if (mayMend) lease.delayMs = this.#retryDelayMs(lease.deliveryId);
    const leases = damaged.map(([{ lease }]) => lease);
    const corrupt = leases.filter(({ delayMs }) => !delayMs);
    const retried = leases.filter(({ delayMs }) => delayMs);
    const lost = await Promise.all([acknowledge(this.store, corrupt, 'corrupt'), release(this.store, retried, false)]);

    const outlook = `It is retried, and counted as corrupt if that lasts ${MAX_MISSING_MS / 60_000} minutes.`;
    for (const [delivery, { problem }] of damaged) {
      // A segment also looks damaged when another flusher took it over and deleted it. Then nothing is counted.
      if (reportIfLost(delivery, lost.flat())) continue;
      const error = delivery.lease.delayMs
        ? delivery.error('DICTIONARY_MISSING', `${problem}. ${outlook}`)
        : delivery.error('CORRUPT_SEGMENT', `it cannot be decoded and was deleted: ${problem}.`);
      delivery.claim.pass.countUnread(error);
    }
  }

  /** How long a segment without its dictionary backs off: 1 to 60 seconds, or 0 when it is time to give it up. */
  #retryDelayMs(deliveryId: string): number {
    const now = performance.now();
    for (const [id, since] of this.#missingSince) {
      if (now - since <= 2 * MAX_MISSING_MS) break;
      this.#missingSince.delete(id);
    }
    const since = this.#missingSince.get(deliveryId) ?? now;
    this.#missingSince.set(deliveryId, since);
    return now - since >= MAX_MISSING_MS ? 0 : Math.ceil(Math.min(Math.max(now - since, 1000), 60_000));
  }
}

/** Whether Redis has listed the segment as lost, which is then reported. */
function reportIfLost(delivery: Delivery, lostIds: string[]): boolean {
  if (!lostIds.includes(delivery.lease.deliveryId)) return false;
  delivery.claim.pass.countUnread(delivery.error('LEASE_LOST', 'the lease was lost while it was being read.'));
  return true;
}
