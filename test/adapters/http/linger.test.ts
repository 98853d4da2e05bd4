import { afterEach, beforeEach, expect, it, vi } from 'vitest';
import { Linger } from '../../../src/adapters/http/linger.js';

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

/** Resolves with how long each request waited. A request is its time, its connection and its bytes. */
async function waitsOf(maxMs: number, requests: [atMs: number, connection: string, bytes?: number][]) {
  const [linger, sockets, startedAt] = [new Linger(maxMs), new Map<string, object>(), performance.now()];
  const waits = requests.map(async ([atMs, name, bytes = 1000]) => {
    await new Promise((resolve) => setTimeout(resolve, atMs));
    if (!sockets.has(name)) sockets.set(name, {});
    const visit = linger.visit(sockets.get(name)!);
    await visit.wait(bytes);
    visit.leave();
    return performance.now() - startedAt - atMs;
  });
  await vi.runAllTimersAsync();
  return Promise.all(waits);
}

const OPENING: [number, string][] = [
  [0, 'a'],
  [0, 'b'],
  [950, 'new'],
];

it('lets requests of idle connections go together, when the first has waited its time', async () => {
  expect(await waitsOf(100, [...OPENING, [1000, 'a'], [1030, 'b']])).toEqual([0, 0, 0, 100, 70]);
});

it('holds a request no longer than its connection was idle, and takes the others along', async () => {
  expect(await waitsOf(100, [...OPENING, [955, 'a'], [960, 'new']])).toEqual([0, 0, 0, 15, 10]);
});

it('never holds a sender that sends again as soon as it is answered', async () => {
  expect(await waitsOf(100, [...OPENING, [950, 'new'], [950, 'new']])).toEqual([0, 0, 0, 0, 0]);
});

it('does not hold a request while another on its connection is unanswered', async () => {
  expect(await waitsOf(100, [...OPENING, [1000, 'a'], [1020, 'a']])).toEqual([0, 0, 0, 20, 0]);
});

it('does not wait where requests are rare', async () => {
  expect(
    await waitsOf(100, [
      [0, 'a'],
      [1000, 'a'],
      [2000, 'a'],
    ]),
  ).toEqual([0, 0, 0]);
});

it('stops waiting at a mebibyte', async () => {
  expect(await waitsOf(100, [...OPENING, [1000, 'a', 600_000], [1010, 'b', 600_000]])).toEqual([0, 0, 0, 10, 0]);
});

it('is off at 0', async () => {
  expect(await waitsOf(0, [...OPENING, [1000, 'a'], [1000, 'b']])).toEqual([0, 0, 0, 0, 0]);
});
