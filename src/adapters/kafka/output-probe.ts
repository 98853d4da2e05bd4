import { setTimeout as sleep } from 'node:timers/promises';
import type { Segment, SegmentCallback } from '../../types.js';

const PROBE_TIMEOUT_MS = 30_000;

/** Tries the output with a segment that Redis no longer has. Undefined if there is none to try. */
export type OutputProbe = () => Promise<boolean> | undefined;

/** Remembers the last segment that failed, with which the output can be tried after Redis has let all others expire. */
export function probeOf(
  deliver: SegmentCallback,
  onDelivered: () => void,
): { onOutcome: (segment: Segment, isDelivered: boolean) => void; probeOutput: OutputProbe } {
  let failed: Segment | undefined;

  function onOutcome(segment: Segment, isDelivered: boolean): void {
    failed = isDelivered ? undefined : segment;
    if (isDelivered) onDelivered();
  }

  async function retry(segment: Segment): Promise<boolean> {
    failed = { ...segment, attempt: segment.attempt + 1 };
    await deliver(failed, { signal: AbortSignal.timeout(PROBE_TIMEOUT_MS) });
    onOutcome(segment, true);
    return true;
  }

  return {
    onOutcome,
    probeOutput: () =>
      failed && Promise.race([retry(failed), sleep(PROBE_TIMEOUT_MS, false, { ref: false })]).catch(() => false),
  };
}
