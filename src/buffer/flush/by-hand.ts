// Claims for a caller that acknowledges, releases and renews its segments itself.
import { InvalidOptionError } from '../../errors.js';
import { traceName } from '../../store/encoding/names.js';
import { type Lease, nodeOf } from '../../store/scripts/leases.js';
import type { Segment } from '../../types.js';
import { checkArray } from '../checks.js';
import type { Claimer } from './claimer.js';
import type { ClaimSettings } from './flush-options.js';

const leases = new WeakMap<object, Lease>();

/** Claims all that the limits allow at once. */
export async function claimByHand(
  claimer: Claimer,
  now: number | undefined,
  settings: ClaimSettings,
): Promise<Segment[]> {
  const report = (error: Error): void => claimer.events.report(error, settings.onError);
  const pass = await claimer.beginPass({ ...settings, now, report });
  const segments: Segment[] = [];
  while (pass.canClaim) {
    await pass.giveTurns(Infinity, async (turn) => {
      for (const delivery of await claimer.read(await turn.claim())) {
        claimer.measure(delivery);
        leases.set(delivery.segment, delivery.lease);
        segments.push(delivery.segment);
      }
    });
    await pass.finished();
  }
  // A failure of one shard does not take from the caller what the others leased to it.
  if (pass.error && segments.length === 0) throw pass.error;
  if (pass.error) report(pass.error);
  return segments;
}

/** A copy of a segment has lost its claim's random id, and is recognised by its delivery id and attempt. */
export function leasesOf(segments: readonly Segment[]): Lease[] {
  checkArray('segments', segments);
  return Array.from(segments, (segment: Segment | undefined, index) => {
    const known = segment && leases.get(segment);
    if (known) return known;
    const { projectId, traceId, segmentId, deliveryId, attempt } = segment ?? ({} as Segment);
    if ([projectId, traceId, deliveryId].every((id) => typeof id === 'string') && Number.isInteger(attempt)) {
      const ref = `${traceName(projectId, traceId)} ${nodeOf(deliveryId)}`;
      return { projectId, traceId, segmentId, deliveryId, attempt, ref, claimId: '' };
    }
    throw new InvalidOptionError(`segments[${index}]`, 'is not a segment that claimSegments returned.');
  });
}
