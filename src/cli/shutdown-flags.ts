import { type Command, Option } from 'commander';
import { checkInteger, MAX_TIMER_MS } from '../buffer/checks.js';
import type { StopOptions } from '../gateway.js';
import { STOP_TIMEOUT_MS } from '../gateway/shutdown.js';
import { parseNumber } from './buffer-flags.js';
import { Interrupted } from './interrupt.js';

export interface ShutdownFlags {
  shutdownDelayMs: number;
  shutdownTimeoutMs: number;
}

const DELAY_MS = 3000;

export function addShutdownFlags(command: Command): Command {
  return command
    .optionsGroup('Stopping:')
    .addOption(
      new Option('--shutdown-delay-ms <n>', 'how long to go on accepting spans after SIGTERM, while unready')
        .env('SPANS_BUFFER_SHUTDOWN_DELAY_MS')
        .argParser(parseNumber)
        .default(DELAY_MS),
    )
    .option('--shutdown-timeout-ms <n>', 'when to cut off what is left, from the signal', parseNumber, STOP_TIMEOUT_MS);
}

/** Refuses bad flags now, and returns the function that chooses how to stop, given the reason. */
export function stopOptionsOf(flags: ShutdownFlags): (reason: unknown, isThrowaway: boolean) => StopOptions {
  const delayMs = checkInteger('shutdownDelayMs', flags.shutdownDelayMs, 0, MAX_TIMER_MS);
  const timeoutMs = checkInteger('shutdownTimeoutMs', flags.shutdownTimeoutMs, delayMs + 1, MAX_TIMER_MS);
  // What is left in a shared Redis waits there for the next flusher, so only a throwaway one is drained.
  return (reason, drain) => {
    if (reason instanceof Interrupted && reason.signal === 'SIGTERM') return { delayMs, timeoutMs, drain };
    // After Ctrl-C no senders are being moved away, and a person who is tired of waiting can press it again.
    return { timeoutMs: drain ? Infinity : timeoutMs, drain };
  };
}
