import type { Notes } from './notes.js';
import type { Spend } from './questions.js';

/**
 * Budgets by the spans' own time, since an hour's recording is replayed in seconds. A file may be in any order, so
 * a bucket does not drip: it is full anew in each period that it takes to fill.
 *
 * Call it before the policies are compiled with the same `notes`.
 */
export function recordedBudgets(notes: Notes): Spend {
  const negatedEnd = notes.least(['last end in seconds'], (span) => -span.endTimestamp);
  const spent = new Map<string, number>();
  return ({ name, perSecond, capacity }, cost, { evidence }) => {
    const key = `${Math.floor((-negatedEnd(evidence) * perSecond) / capacity)} ${name}`;
    const total = (spent.get(key) ?? 0) + cost;
    if (total <= capacity) spent.set(key, total);
    return total <= capacity;
  };
}
