// The leases of segments that a caller claimed by hand.
import { InvalidOptionError } from '../../errors.js';
import type { Lease } from '../../store/scripts/leases.js';
import type { Segment } from '../../types.js';
import { checkArray } from '../checks.js';
import type { Claimed } from './claim-reader.js';

const leases = new WeakMap<object, Lease>();

export function handOut({ segment, lease }: Claimed): Segment {
  leases.set(segment, lease);
  return segment;
}

/** A copy of a segment has lost its claim's token, and is recognised by its delivery id and attempt. */
export function leasesOf(segments: readonly Segment[]): Lease[] {
  checkArray('segments', segments);
  return Array.from(segments, (segment: Segment | undefined, index) => {
    const known = segment && leases.get(segment);
    if (known) return known;
    const { projectId, traceId, segmentId, deliveryId, attempt } = segment ?? ({} as Segment);
    if ([projectId, traceId, deliveryId].every((id) => typeof id === 'string') && Number.isInteger(attempt)) {
      return { projectId, traceId, segmentId, deliveryId, attempt, token: '' };
    }
    throw new InvalidOptionError(`segments[${index}]`, 'is not a segment that claimSegments returned.');
  });
}
