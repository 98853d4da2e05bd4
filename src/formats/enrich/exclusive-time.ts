// A span's exclusive time is its own interval, less the time in which any of its direct children ran.

/** Whole microseconds, which is what seconds in a double hold. Sums of them are exact. */
export interface Interval {
  startUs: number;
  endUs: number;
}

export function intervalOf(startSeconds: number | undefined, endSeconds: number): Interval | undefined {
  if (startSeconds === undefined) return undefined;
  const interval = { startUs: Math.round(startSeconds * 1e6), endUs: Math.round(endSeconds * 1e6) };
  return Number.isFinite(interval.endUs - interval.startUs) ? interval : undefined;
}

export function exclusiveTimeMs({ startUs, endUs }: Interval, children: readonly Interval[]): number {
  let aloneUs = 0;
  let atUs = startUs;
  for (const child of children.toSorted((a, b) => a.startUs - b.startUs)) {
    if (child.startUs >= endUs) break;
    aloneUs += Math.max(child.startUs - atUs, 0);
    atUs = Math.max(atUs, child.startUs, child.endUs);
  }
  return (aloneUs + Math.max(endUs - atUs, 0)) / 1000;
}
