import { randomBytes } from 'node:crypto';
import type { SegmentIdentity } from '../../errors.js';
import type { ScriptName } from '../client/connection.js';
import type { Shard } from '../prefix/keys.js';
import { readRecords, type SegmentRecord } from '../encoding/records.js';
import type { Store } from '../store.js';

/** One flusher's hold on one segment. */
export interface Lease extends SegmentIdentity {
  ref: string;
  /** The random id of the claim call, or '' where the caller no longer has it. */
  claimId: string;
}

export interface ClaimRequest {
  now: number | undefined;
  force: boolean;
  limit: number;
  maxBytes: number;
  mayExceed: boolean;
}

export interface Claim {
  claimId: string;
  /** The time against which deadlines were read. */
  now: number;
  records: SegmentRecord[];
  more: boolean;
}

type ClaimReply = Pick<Claim, 'now' | 'more'> & { pageSizes: number[] };

/** As lua/lib/holders.lua reads them. */
type LeaseColumns = Record<'refs' | 'deliveryIds' | 'claimIds', string[]> & Record<'attempts' | 'delaysMs', number[]>;

export type AckReason = 'delivered' | 'deadLettered' | 'corrupt';

/** Bounds the time for which one script call blocks Redis. */
export const SEGMENTS_PER_CALL = 100;

export function newClaimId(): string {
  return randomBytes(9).toString('base64url');
}

export async function claim(store: Store, shard: Shard, request: ClaimRequest): Promise<Claim> {
  const claimId = newClaimId();
  const [{ now, more, pageSizes }, segments, ...pages] = await store.runForBytes<ClaimReply>('claim-segments', shard, {
    ...request,
    claimId,
    sampling: store.sampling,
  });
  const records = readRecords(segments);
  let at = 0;
  for (const [index, size] of pageSizes.entries()) if (size > 0) records[index]!.page = pages.slice(at, (at += size));
  return { claimId, now, records, more };
}

/** A delivery id ends with the last word of its segment's ref. */
export function nodeOf(deliveryId: string): string {
  return deliveryId.slice(deliveryId.lastIndexOf('-') + 1);
}

// Each of the calls below returns the delivery ids of the leases that were no longer held.

export function renew(store: Store, leases: readonly Lease[]): Promise<string[]> {
  return runOnLeases(store, 'renew-leases', leases, {});
}

/** Renews, and records that the callback is about to run alone. If the lease then runs out, the attempt counts. */
export function startTrial(store: Store, lease: Lease): Promise<string[]> {
  return runOnLeases(store, 'renew-leases', [lease], { isOnTrial: true });
}

/** Renews, and records that other callbacks are about to run beside this one, so that a crash is not its fault. */
export function endTrial(store: Store, lease: Lease): Promise<string[]> {
  return runOnLeases(store, 'renew-leases', [lease], { isOnTrial: false });
}

export function acknowledge(store: Store, leases: readonly Lease[], reason: AckReason): Promise<string[]> {
  return runOnLeases(store, 'ack-segments', leases, { reason, sampling: store.sampling });
}

export function release(
  store: Store,
  leases: readonly (Lease & { delayMs?: number })[],
  wasAttempted: boolean,
): Promise<string[]> {
  return runOnLeases(store, 'release-segments', leases, { wasAttempted });
}

async function runOnLeases(
  store: Store,
  script: ScriptName,
  leases: readonly (Lease & { delayMs?: number })[],
  request: object,
): Promise<string[]> {
  const calls: [Shard, LeaseColumns][] = [];
  const filling = new Map<Shard, LeaseColumns>();
  for (const { ref, deliveryId, attempt, claimId, delayMs = 0 } of leases) {
    const shard = store.keys.shardOf(ref.slice(0, ref.lastIndexOf(' ')));
    let columns = filling.get(shard);
    if (!columns || columns.refs.length === SEGMENTS_PER_CALL) {
      filling.set(shard, (columns = { refs: [], deliveryIds: [], attempts: [], claimIds: [], delaysMs: [] }));
      calls.push([shard, columns]);
    }
    columns.refs.push(ref);
    columns.deliveryIds.push(deliveryId);
    columns.attempts.push(attempt);
    columns.claimIds.push(claimId);
    if (script === 'release-segments') columns.delaysMs.push(delayMs);
  }
  const lost = calls.map(([shard, columns]) => store.run<string[]>(script, shard, { ...request, ...columns }));
  return (await Promise.all(lost)).flat();
}
