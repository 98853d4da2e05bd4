import { describe, expect, it } from 'vitest';
import { Admission } from '../../src/gateway/admission.js';
import { type Backlog, BacklogMeter } from '../../src/gateway/backlog.js';
import { Log } from '../../src/gateway/log.js';
import type { Stats } from '../../src/index.js';

const SPARE_S = 3600;
const LIMIT_MS = (SPARE_S / 2) * 1000;

/**
 * A queue of one-span segments, a second at a time: 100 arrive unless the meter expects too long a wait, and
 * `capacityAt` leave. Gives the meter's readings, and the longest wait of any segment.
 */
function simulate(seconds: number, capacityAt: (second: number) => number) {
  const meter = new BacklogMeter(SPARE_S * 1000);
  const arrivals: number[] = [];
  const readings: Backlog[] = [];
  let [delivered, longestWaitS] = [0, 0];
  for (let second = 0; second < seconds; second++) {
    if ((readings.at(-1)?.expectedWaitMs ?? 0) <= LIMIT_MS) arrivals.push(...Array<number>(100).fill(second));
    delivered = Math.min(delivered + capacityAt(second), arrivals.length);
    const [due, waitS] = [arrivals.length - delivered, second - (arrivals[delivered] ?? second)];
    longestWaitS = Math.max(longestWaitS, waitS);
    const stats = {
      spans: { buffered: due, delivered },
      segments: { open: due, due, claimed: 0 },
      oldestOverdueMs: waitS * 1000,
    };
    readings.push(meter.read(stats as Stats, second * 1000));
  }
  return { readings, longestWaitS, firstRefusalS: readings.findIndex((reading) => reading.expectedWaitMs > LIMIT_MS) };
}

describe('the expected wait', () => {
  it.each([90, 50, 10, 1])('keeps every wait short of expiry when %i of 100 spans can be delivered', (capacity) => {
    const { longestWaitS, firstRefusalS } = simulate(20_000, (second) => (second < 600 ? 200 : capacity));
    expect(firstRefusalS).toBeGreaterThan(600);
    // What arrives before the meter has measured the pace weighs most where the pace is slowest.
    expect(longestWaitS).toBeLessThan(SPARE_S * (capacity === 1 ? 1 : 0.6));
  });

  it('refuses nothing in an outage of 20 minutes, nor while the flushers catch up', () => {
    const { readings, firstRefusalS } = simulate(4000, (second) => (second > 100 && second < 1300 ? 0 : 200));
    expect(firstRefusalS).toBe(-1);
    expect(readings.filter(({ isOutrun }) => isOutrun)).toEqual([]);
  });

  it('passes the limit when an outage has used half of the time', () => {
    expect(simulate(2000, () => 0).firstRefusalS).toBe(SPARE_S / 2 + 1);
  });

  it.each([
    [1, 0],
    [500, 3_000_000],
  ])('is for %i segments that keep failing, while sampling drops others, %i ms', (claimed, expectedWaitMs) => {
    const meter = new BacklogMeter(SPARE_S * 1000);
    const after = (spans: number) =>
      ({
        spans: { buffered: claimed, delivered: spans },
        segments: { open: 0, due: 0, claimed },
        oldestOverdueMs: 0,
        sampling: { dropped: { spans } },
      }) as Stats;
    meter.read(after(0), 0);
    expect(meter.read(after(9000), 3_000_000)).toMatchObject({ expectedWaitMs });
  });
});

it('holds writes back while they outrun the flushers, and later no longer', async () => {
  const admission = new Admission(new Log(() => {}));
  const events: string[] = [];
  let finishFirst = () => {};
  const write = (name: string) => admission.admit(async () => void events.push(name));

  admission.pace(true);
  const first = admission.admit(() => new Promise<void>((resolve) => (finishFirst = resolve)));
  await new Promise(setImmediate);
  const held = [write('held'), write('held')];
  await new Promise(setImmediate);
  events.push('first ends');
  finishFirst();
  await Promise.all([first, ...held]);
  for (let look = 0; look < 10; look++) admission.pace(false);
  void write('at once');

  expect(events).toEqual(['first ends', 'held', 'held', 'at once']);
});
