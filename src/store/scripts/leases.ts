import { randomBytes } from 'node:crypto';
import type { SegmentIdentity } from '../../errors.js';
import type { ScriptName } from '../client/connection.js';
import type { Shard } from '../prefix/keys.js';
import { traceName } from '../encoding/names.js';
import { toRecord, type SegmentRecord, type SegmentRow } from '../encoding/records.js';
import type { Store } from '../store.js';

/** One flusher's hold on one segment. */
export interface Lease extends SegmentIdentity {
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

export type AckReason = 'delivered' | 'deadLettered' | 'corrupt';

/** Bounds the time for which one script call blocks Redis. */
export const SEGMENTS_PER_CALL = 100;

export async function claim(store: Store, shard: Shard, request: ClaimRequest): Promise<Claim> {
  const claimId = randomBytes(9).toString('base64url');
  const { now, segments, more } = await store.run<{ now: number; segments: SegmentRow[]; more: boolean }>(
    'claim-segments',
    shard,
    { ...request, claimId, sampling: store.sampling },
  );
  return { claimId, now, records: segments.map(toRecord), more };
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
  const byShard = new Map<Shard, unknown[][]>();
  for (const { projectId, traceId, deliveryId, attempt, claimId, delayMs = 0 } of leases) {
    const name = traceName(projectId, traceId);
    const shard = store.keys.shardOf(name);
    if (!byShard.has(shard)) byShard.set(shard, []);
    byShard.get(shard)!.push([`${name} ${nodeOf(deliveryId)}`, deliveryId, attempt, claimId, delayMs]);
  }

  const calls: Promise<string[]>[] = [];
  for (const [shard, rows] of byShard) {
    for (let start = 0; start < rows.length; start += SEGMENTS_PER_CALL) {
      calls.push(store.run(script, shard, { ...request, leases: rows.slice(start, start + SEGMENTS_PER_CALL) }));
    }
  }
  return (await Promise.all(calls)).flat();
}
