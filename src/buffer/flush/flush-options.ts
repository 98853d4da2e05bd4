import { InvalidOptionError } from '../../errors.js';
import type { ClaimOptions, FlushOptions } from '../../types.js';
import { checkInteger, checkLimit, checkObject, checkOptionalFunction, describe, MAX_TIMER_MS } from '../checks.js';

export interface ClaimSettings {
  limit: number;
  force: boolean;
  maxBytes: number;
  onError: ClaimOptions['onError'];
}

export interface FlushSettings extends ClaimSettings {
  concurrency: number;
  callbackTimeoutMs: number;
  retryDelayMs: number;
  maxRetryDelayMs: number;
  maxAttempts: number;
  onDeadLetter: FlushOptions['onDeadLetter'];
  signal: AbortSignal | undefined;
  keepsPieces: boolean;
  onOutcome: FlushOptions['onOutcome'];
}

export function resolveClaimSettings(options: Omit<ClaimOptions, 'now'>): ClaimSettings {
  checkObject('options', options);
  const { limit = 500, force = false, maxBytes = 128 * 1024 * 1024, onError } = options;
  if (typeof force !== 'boolean')
    throw new InvalidOptionError('force', `must be a boolean, but is ${describe(force)}.`);
  return {
    limit: checkLimit('limit', limit, 1),
    force,
    maxBytes: checkLimit('maxBytes', maxBytes, 1),
    onError: checkOptionalFunction('onError', onError),
  };
}

export function resolveFlushSettings(options: Omit<FlushOptions, 'now'>): FlushSettings {
  const claimSettings = resolveClaimSettings(options);
  const { concurrency = 16, callbackTimeoutMs = 300_000, retryDelayMs = 1000, maxRetryDelayMs = 60_000 } = options;
  const { maxAttempts = Infinity, onDeadLetter, signal } = options;
  if (checkLimit('maxAttempts', maxAttempts, 1) !== Infinity && !onDeadLetter) {
    throw new InvalidOptionError('maxAttempts', 'needs onDeadLetter, which takes the segments that use it up.');
  }
  if (signal !== undefined && typeof signal?.addEventListener !== 'function') {
    throw new InvalidOptionError('signal', `must be an AbortSignal, but is ${describe(signal)}.`);
  }
  return {
    ...claimSettings,
    concurrency: checkLimit('concurrency', concurrency, 1),
    callbackTimeoutMs: checkInteger('callbackTimeoutMs', callbackTimeoutMs, 1, MAX_TIMER_MS),
    retryDelayMs: checkInteger('retryDelayMs', retryDelayMs, 0, MAX_TIMER_MS),
    maxRetryDelayMs: checkInteger('maxRetryDelayMs', maxRetryDelayMs, 0, MAX_TIMER_MS),
    maxAttempts,
    onDeadLetter: checkOptionalFunction('onDeadLetter', onDeadLetter),
    signal,
    keepsPieces: options.keepsPieces === true && !onDeadLetter,
    onOutcome: options.onOutcome,
  };
}

/** Doubles with each failure up to a cap, then takes a random half to all of it, so that retries spread out. */
export function backOffMs(failures: number, firstMs: number, capMs: number): number {
  const ceiling = Math.min(firstMs * 2 ** Math.min(failures - 1, 40), capMs);
  return Math.ceil(ceiling * (0.5 + Math.random() / 2));
}

/** The pause of a loop whose calls to Redis have failed this many times in a row. */
export function outageDelayMs(failures: number): number {
  return backOffMs(failures, 100, 2000);
}
