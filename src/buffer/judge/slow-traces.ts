import { unlessAborted } from '../../abort.js';
import { messageOf, quote, SpansBufferError } from '../../errors.js';
import { UNJUDGED } from '../../store/encoding/evidence.js';
import { backOffMs, type FlushSettings } from '../flush/flush-options.js';
import type { Finding } from './judge.js';

/** A finding or, after a failure, when to judge again. */
export type Attempt = Finding | { retryInMs: number };

const MAX_AT_ONCE = 64;
const MAX_REMEMBERED_FAILURES = 2000;

/** Runs the judging of traces whose spans must be read. A user's function may then fail or hang, as a callback may. */
export class SlowTraces {
  /** How often judging each trace has failed, by its id. */
  readonly failures = new Map<string, number>();
  readonly #settings: FlushSettings;
  readonly #stopped: AbortSignal;
  readonly #report: (error: Error) => void;
  readonly #waiting: (() => void)[] = [];
  #freeSlots: number;

  constructor(settings: FlushSettings, stopped: AbortSignal, report: (error: Error) => void) {
    this.#settings = settings;
    this.#stopped = stopped;
    this.#report = report;
    this.#freeSlots = Math.min(settings.concurrency, MAX_AT_ONCE);
  }

  /** Never rejects. */
  async attempt(traceId: string, judge: () => Finding | Promise<Finding>): Promise<Attempt> {
    if (this.#freeSlots-- <= 0) await new Promise<void>((resolve) => this.#waiting.push(resolve));
    const { callbackTimeoutMs, signal } = this.#settings;
    const timeout = new AbortController();
    const timer = setTimeout(() => timeout.abort(), callbackTimeoutMs);
    try {
      if (this.#stopped.aborted) return { retryInMs: 0 };
      const finding = await unlessAborted(
        Promise.resolve(judge()),
        AbortSignal.any([timeout.signal, signal ?? []].flat()),
      );
      this.failures.delete(traceId);
      return finding;
    } catch (cause) {
      if (signal?.aborted) return { retryInMs: 0 };
      const [code, problem] = timeout.signal.aborted
        ? (['CALLBACK_TIMEOUT', `it took over ${callbackTimeoutMs} ms (callbackTimeoutMs).`] as const)
        : (['CALLBACK_FAILED', messageOf(cause)] as const);
      this.#report(new SpansBufferError(code, `Trace ${quote(traceId)} could not be judged: ${problem}`, { cause }));
      return this.#afterFailure(traceId);
    } finally {
      clearTimeout(timer);
      this.#freeSlots++;
      this.#waiting.shift()?.();
    }
  }

  /** A trace that has used up its attempts is kept, since it may be the one that matters. */
  #afterFailure(traceId: string): Attempt {
    const { maxAttempts, retryDelayMs, maxRetryDelayMs } = this.#settings;
    const failures = (this.failures.get(traceId) ?? 0) + 1;
    if (this.failures.size >= MAX_REMEMBERED_FAILURES) this.failures.clear();
    this.failures.set(traceId, failures);
    if (failures >= maxAttempts) return { verdict: UNJUDGED, isWanted: false };
    return { retryInMs: backOffMs(failures, retryDelayMs, maxRetryDelayMs) };
  }
}
