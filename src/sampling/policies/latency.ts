import { type Compile, readRange } from './policy.js';

/** The trace took more than `threshold_ms` and at most `upper_threshold_ms`, in whole milliseconds. */
export interface LatencySettings {
  threshold_ms?: number;
  upper_threshold_ms?: number;
}

export const latency: Compile = (settings, { notes }) => {
  const [lowerMs, upperMs] = readRange(settings, 'threshold_ms', 'upper_threshold_ms');
  // A start of 0 is one that the sender left out.
  const firstStart = notes.least(['first start in seconds'], (span) => span.startTimestamp || span.endTimestamp);
  const negatedEnd = notes.least(['last end in seconds'], (span) => -span.endTimestamp);
  return {
    test({ evidence }) {
      // Unix seconds in a double are exact only to the microsecond.
      const ms = Math.floor(Math.round((-negatedEnd(evidence) - firstStart(evidence)) * 1e6) / 1000);
      return ms > lowerMs && ms <= upperMs;
    },
  };
};
