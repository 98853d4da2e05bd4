import { DeliveryError } from '../../errors.js';
import type { Shard } from '../../store/prefix/keys.js';
import { acknowledge, release, renew, type Claim, type Lease } from '../../store/scripts/leases.js';
import type { SegmentRecord } from '../../store/encoding/records.js';
import type { Damage, SegmentReader } from '../../store/scripts/segment-reader.js';
import type { Store } from '../../store/store.js';
import type { Segment, SegmentSpan } from '../../types.js';
import { MAX_MISSING_MS, MissingDictionaries } from './missing-dictionaries.js';

export interface Claimed {
  segment: Segment;
  /** Apart from the segment, which a callback is free to change. */
  lease: Lease;
  record: SegmentRecord;
  shard: Shard;
  /** The time against which its deadline was read. */
  claimedAt: number;
  /** When the call that last started its lease was sent, by `performance.now()`. */
  leasedAt: number;
}

export interface Recipient {
  take(claimed: Claimed[]): void;
  /** Hears of each segment that was claimed and will not reach `take`. */
  miss(error: DeliveryError): void;
}

/** Reads the segments of a claim, and disposes of those that cannot be read. */
export class ClaimReader {
  readonly #store: Store;
  readonly #reader: SegmentReader;
  readonly #missing = new MissingDictionaries();

  constructor(store: Store, reader: SegmentReader) {
    this.#store = store;
    this.#reader = reader;
  }

  async read(shard: Shard, { records, token, now }: Claim, leasedAt: number, recipient: Recipient): Promise<void> {
    const leases = records.map((record) => toLease(record, token));
    let lost: string[] = [];
    let contents: Awaited<ReturnType<SegmentReader['read']>>;
    try {
      contents = await this.#reader.read(shard, records);
      // Redis was slow, or something blocked the event loop. Another flusher may have these segments by now.
      if (performance.now() - leasedAt > this.#store.options.leaseMs / 2) {
        leasedAt = performance.now();
        lost = await renew(this.#store, leases);
      }
    } catch (error) {
      // If this fails too, the leases run out by themselves.
      this.#handBack(leases, recipient).catch(() => {});
      throw error;
    }

    const claimed: Claimed[] = [];
    const damaged = new Map<Lease, Damage>();
    contents.forEach((spans, index) => {
      const record = records[index]!;
      const lease = leases[index]!;
      if (lost.includes(lease.deliveryId)) recipient.miss(lostWhileRead(lease));
      else if (!Array.isArray(spans)) damaged.set(lease, spans);
      else claimed.push({ segment: toSegment(record, spans), lease, record, shard, claimedAt: now, leasedAt });
    });
    recipient.take(claimed);
    if (damaged.size > 0) await this.#dispose(damaged, recipient);
  }

  async #handBack(leases: Lease[], recipient: Recipient): Promise<void> {
    const lost = await release(this.#store, leases, false);
    for (const lease of leases) if (lost.includes(lease.deliveryId)) recipient.miss(lostWhileRead(lease));
  }

  async #dispose(damaged: Map<Lease, Damage>, recipient: Recipient): Promise<void> {
    const retried: (Lease & { delayMs: number })[] = [];
    const corrupt: Lease[] = [];
    const errors = [...damaged].map(([lease, { problem, mayMend }]) => {
      const delayMs = mayMend ? this.#missing.retryDelayMs(lease.deliveryId) : undefined;
      if (delayMs === undefined) {
        corrupt.push(lease);
        return new DeliveryError('CORRUPT_SEGMENT', lease, `it cannot be decoded and was deleted: ${problem}.`);
      }
      retried.push({ ...lease, delayMs });
      const outlook = `It is retried, and counted as corrupt if that lasts ${MAX_MISSING_MS / 60_000} minutes.`;
      return new DeliveryError('DICTIONARY_MISSING', lease, `${problem}. ${outlook}`);
    });

    // A segment also looks damaged when another flusher took it over and deleted it. Then nothing is counted.
    const calls = [acknowledge(this.#store, corrupt, 'corrupt'), release(this.#store, retried, false)];
    const lost = (await Promise.all(calls)).flat();
    for (const error of errors) {
      recipient.miss(lost.includes(error.segment.deliveryId) ? lostWhileRead(error.segment) : error);
    }
  }
}

function lostWhileRead(segment: DeliveryError['segment']): DeliveryError {
  return new DeliveryError('LEASE_LOST', segment, 'the lease was lost while it was being read.');
}

function toLease({ projectId, traceId, segmentId, deliveryId, attempt }: SegmentRecord, token: string): Lease {
  return { projectId, traceId, segmentId, deliveryId: deliveryId!, attempt, token };
}

function toSegment(record: SegmentRecord, spans: SegmentSpan[]): Segment {
  const { projectId, traceId, segmentId, hasRootSpan, isContinuation, droppedSpans, deliveryId, attempt } = record;
  return {
    projectId,
    traceId,
    segmentId,
    hasRootSpan,
    isContinuation,
    droppedSpans,
    deliveryId: deliveryId!,
    attempt,
    spans,
  };
}
