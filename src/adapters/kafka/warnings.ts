import { callSafely } from '../call-safely.js';

export type WarningListener = (message: string) => void;

export const emitWarning: WarningListener = (message) => process.emitWarning(message, 'SpansBufferWarning');

/** Warns when a condition begins, and not again until it has ended. */
export class Warnings {
  readonly #listener: WarningListener;
  readonly #conditions = new Set<string>();

  constructor(listener: WarningListener) {
    this.#listener = listener;
  }

  /** Without a message, the condition has ended. */
  set(condition: string, message: string | false | undefined): void {
    if (!message) return void this.#conditions.delete(condition);
    if (this.#conditions.has(condition)) return;
    this.#conditions.add(condition);
    // A broken logger must not end the process from inside a timer.
    callSafely(
      () => this.#listener(message),
      () => {},
    );
  }
}
