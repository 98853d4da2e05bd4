import type { Notes } from './notes.js';
import type { Spend } from './questions.js';

/**
 * Budgets by the spans' own time, since an hour's recording is replayed in seconds. A file may be in any order, so
 * a bucket does not drip: it is full anew in each period that it takes to fill.
 *
 * Call it before the policies are compiled with the same `notes`.
 */
export function recordedBudgets(notes: Notes): Spend {
  const lastEnd = notes.greatest(['end'], (span) => span.endNs);
  const levels = new Map<string, number>();
  return ({ name, perSecond, capacity }, { cost, atLeast = 0 }, { evidence }) => {
    const seconds = Number(lastEnd(evidence) ?? 0) / 1e9;
    const key = `${Math.floor((seconds * perSecond) / capacity)} ${name}`;
    const level = levels.get(key) ?? capacity;
    if (level < Math.max(cost, atLeast)) return false;
    levels.set(key, level - cost);
    return level;
  };
}
