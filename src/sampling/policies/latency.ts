import { type Compile, readRange } from './policy.js';

/** The trace took more than `threshold_ms` and at most `upper_threshold_ms`, in whole milliseconds. */
export interface LatencySettings {
  threshold_ms?: number;
  upper_threshold_ms?: number;
}

export const latency: Compile = (settings, { notes }) => {
  const [lowerMs, upperMs] = readRange(settings, 'threshold_ms', 'upper_threshold_ms');
  // A time of 0 is one that the sender left out.
  const firstStart = notes.least(['start'], (span) => span.startNs || span.endNs || undefined);
  const lastEnd = notes.greatest(['end'], (span) => span.endNs);
  return {
    test({ evidence }) {
      const [start, end] = [firstStart(evidence), lastEnd(evidence)];
      const ms = start && end ? Number((end - start) / 1_000_000n) : 0;
      return ms > lowerMs && ms <= upperMs;
    },
  };
};
