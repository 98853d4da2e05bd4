import { BackpressureError, messageOf, RedisUnavailableError, SpansBufferError } from '../../errors.js';
import { FORMAT } from '../encoding/format.js';

export { FORMAT };

export const RETRY_AFTER_MS = 1000;

/** Replies that mean "not now": a restart, a failover, a slot on the move, a replica that lags, a full disk. */
const PASSING =
  /\b(LOADING|READONLY|TRYAGAIN|CLUSTERDOWN|MASTERDOWN|NOREPLICAS|MISCONF|BUSY|UNBLOCKED|MOVED|ASK)\b|non local key|cluster is down|WAIT cannot be used|max number of clients/;

export function formatTooNew(format: number): SpansBufferError {
  return new SpansBufferError(
    'FORMAT_TOO_NEW',
    `This keyPrefix holds data in format ${format}, and this version reads format ${FORMAT}. Upgrade spans-buffer.`,
  );
}

export function isReply(error: unknown): error is Error {
  return error instanceof Error && error.name === 'ReplyError';
}

/** A refusal that the same command would meet again. */
export function isLasting(error: unknown): boolean {
  return isReply(error) && !PASSING.test(error.message);
}

export function isFromReplica(error: unknown): boolean {
  return isReply(error) && /\b(READONLY|MASTERDOWN)\b/.test(error.message);
}

/**
 * Turns whatever ioredis raised into a typed error. The original is not kept as its cause, because it holds the
 * command's arguments: payloads, or a password.
 */
export function toTypedError(error: unknown, passwords: readonly string[], advice: string): SpansBufferError {
  if (error instanceof SpansBufferError) return error;

  const raw = messageOf(error) || String((error as NodeJS.ErrnoException).code);
  const message = passwords.reduce((text, password) => text.replaceAll(password, '***'), raw);
  if (!isLasting(error)) return new RedisUnavailableError(message + advice);

  if (/\bOOM command not allowed/.test(raw)) {
    const problem = 'Redis is at maxmemory. Retry once the flushers have made room.';
    return new BackpressureError('maxmemory', RETRY_AFTER_MS, problem);
  }
  const format = /FORMAT_TOO_NEW (\d+)/.exec(raw)?.[1];
  return format ? formatTooNew(Number(format)) : new SpansBufferError('REDIS_ERROR', `Redis refused: ${message}`);
}
