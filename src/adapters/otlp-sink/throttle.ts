import { backOffMs } from '../../buffer/flush/flush-options.js';

const FIRST_DELAY_MS = 250;
const MAX_DELAY_MS = 5000;
const MAX_RETRY_AFTER_MS = 300_000;

export function retryDelayMs(failures: number): number {
  return backOffMs(failures, FIRST_DELAY_MS, MAX_DELAY_MS);
}

/** Gives requests their turns in order: a few at a time, and none during a back-off. */
export class Throttle {
  readonly #waiting: (() => void)[] = [];
  #free: number;
  #failures = 0;
  #pausedUntil = 0;
  #timer: NodeJS.Timeout | undefined;

  constructor(concurrency: number) {
    this.#free = concurrency;
  }

  async run<T>(work: () => T | Promise<T>): Promise<T> {
    await new Promise<void>((resolve) => {
      this.#waiting.push(resolve);
      this.#startWaiting();
    });
    try {
      return await work();
    } finally {
      this.#free++;
      this.#startWaiting();
    }
  }

  /** Pauses for `leastMs` or the back-off, whichever is longer. Requests that fail together count as one failure. */
  backOff(leastMs = 0): void {
    const now = performance.now();
    const delayMs = now < this.#pausedUntil ? 0 : retryDelayMs(++this.#failures);
    this.#pausedUntil = Math.max(this.#pausedUntil, now + Math.max(delayMs, Math.min(leastMs, MAX_RETRY_AFTER_MS)));
  }

  /** The next back-off is a short one again. A pause that has begun is kept. */
  recover(): void {
    this.#failures = 0;
  }

  #startWaiting(): void {
    clearTimeout(this.#timer);
    const pauseMs = this.#pausedUntil - performance.now();
    if (pauseMs > 0) this.#timer = setTimeout(() => this.#startWaiting(), Math.ceil(pauseMs)).unref();
    while (pauseMs <= 0 && this.#free > 0 && this.#waiting.length > 0) {
      this.#free--;
      this.#waiting.shift()?.();
    }
  }
}
