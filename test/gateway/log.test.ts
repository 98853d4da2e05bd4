import { expect, it, onTestFinished, vi } from 'vitest';
import { RedisUnavailableError } from '../../src/errors.js';
import { Log } from '../../src/gateway/log.js';

it('counts the lines that it left out, and starts afresh each minute', () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const lines: string[] = [];
  const log = new Log((line) => lines.push(line.replace('Redis is unavailable: ', '')));

  for (const cause of 'aabcdefg') log.failure(new RedisUnavailableError(cause));
  vi.advanceTimersByTime(60_000);
  log.failure(new RedisUnavailableError('a'));

  expect(lines).toEqual([...'abcde', 'Left out 3 lines in the last minute, such as: g', 'a']);
});
