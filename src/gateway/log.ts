import type { RefusedRequest } from '../adapters/http/options.js';
import { callSafely } from '../adapters/call-safely.js';
import { countOf } from '../counts.js';
import { quote, SpansBufferError } from '../errors.js';

const PERIOD_MS = 60_000;
const LINES_PER_PERIOD = 5;
/** Causes quote what senders and back ends wrote. */
const MAX_LINE_LENGTH = 1000;
const MAX_PATH_LENGTH = 100;

/** A log that no outage and no sender can flood. Each kind of event gets a few lines a minute, and a count of the rest. */
export class Log {
  readonly #write: (line: string) => unknown;
  readonly #periods = new Map<string, { shown: Set<string>; leftOut: number; latest: string }>();

  constructor(write: (line: string) => unknown) {
    this.#write = write;
  }

  /** For what is rare by its nature. */
  readonly say = (line: string): void => callSafely(() => this.#write(line), console.error);

  /** Failures are of one kind if they have one code, whatever their text. */
  readonly failure = (error: Error): void =>
    this.sayBounded(error instanceof SpansBufferError ? error.code : error.name, error.message);

  refusal({ address = 'an unknown address', path, status, message }: RefusedRequest): void {
    const what = path === undefined ? 'a connection' : `${quote(path.slice(0, MAX_PATH_LENGTH))} with ${status}`;
    this.sayBounded(`refusal ${status}`, `Refused ${what} from ${address}: ${message}`);
  }

  sayBounded(kind: string, text: string): void {
    const line = text.length > MAX_LINE_LENGTH ? `${text.slice(0, MAX_LINE_LENGTH)}…` : text;
    let period = this.#periods.get(kind);
    if (!period) {
      this.#periods.set(kind, (period = { shown: new Set(), leftOut: 0, latest: line }));
      setTimeout(() => this.#endPeriod(kind), PERIOD_MS).unref();
    }
    if (period.shown.size < LINES_PER_PERIOD && !period.shown.has(line)) {
      period.shown.add(line);
      return this.say(line);
    }
    period.leftOut++;
    period.latest = line;
  }

  #endPeriod(kind: string): void {
    const { leftOut, latest } = this.#periods.get(kind)!;
    this.#periods.delete(kind);
    if (leftOut > 0) this.say(`Left out ${countOf(leftOut, 'line')} in the last minute, such as: ${latest}`);
  }
}
