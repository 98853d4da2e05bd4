import { constants } from 'node:os';
import { warn } from './views/text.js';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;
type Signal = (typeof SIGNALS)[number];
/** npm and tsx pass on the Ctrl-C that the terminal has already sent, so one key press can arrive twice. */
const ECHO_MS = 500;

/** The process was asked to stop. */
export class Interrupted extends Error {
  override name = 'Interrupted';
  readonly exitCode: number;

  constructor(readonly signal: Signal) {
    super(`Stopped by ${signal}.`);
    this.exitCode = 128 + constants.signals[signal];
  }
}

/** Aborts with `Interrupted` at the first signal, so that the command can clean up. A second signal exits at once. */
export function interruptSignal({ except }: { except?: Signal | undefined } = {}): AbortSignal {
  const controller = new AbortController();
  let firstAt: number | undefined;
  for (const signal of SIGNALS.filter((name) => name !== except)) {
    process.on(signal, () => {
      const interrupted = new Interrupted(signal);
      firstAt ??= performance.now();
      controller.abort(interrupted);
      if (performance.now() - firstAt < ECHO_MS) return;
      warn(`${interrupted.message} Cleaning up was cut short.`);
      process.exit(interrupted.exitCode);
    });
  }
  return controller.signal;
}
