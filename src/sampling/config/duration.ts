import { MAX_TIMER_MS } from '../../buffer/checks.js';
import { parseDurationNs } from '../ottl/duration.js';
import type { Fields } from './fields.js';

/** Reads a duration as Go writes it, such as `1m30s`, in whole milliseconds. Undefined if the key is absent. */
export function readDurationMs(settings: Fields, key: string): number | undefined {
  const value = settings.get(key);
  if (value === undefined) return undefined;
  const ns = typeof value === 'string' ? parseDurationNs(value) : value === 0n ? 0n : undefined;
  if (ns === undefined || ns < 0n) {
    throw settings.error(key, 'must be a duration with its unit, such as 10s, 500ms or 1m30s.');
  }
  const ms = Math.round(Number(ns) / 1e6);
  if (ms > MAX_TIMER_MS) throw settings.error(key, 'must be at most 24 days.');
  return ms;
}
