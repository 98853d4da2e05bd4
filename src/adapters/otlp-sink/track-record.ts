import type { Answer, Failure } from './back-end.js';

/** A back end that has refused this many requests in a row, for this long, gets a pause between the next ones. */
const OUTAGE = { refusals: 8, ms: 1000 };
/** How often a segment is refused alone before it is blamed, or goes back to the flusher. */
export const REFUSALS = 5;
/**
 * A back end that fails at random takes one request and refuses the next one time in four at most. To do so this
 * often in a row to one segment, it needs a chance of one in a million.
 */
const REFUSALS_AMID_ACCEPTED = 10;

/** A refusal, and the number of the last request that had started when it came. */
export interface Refusal extends Failure {
  after: number;
}

/** What the back end has lately done with requests. It tells a fault of the back end from a fault of the spans. */
export class TrackRecord {
  /** Requests are numbered as they start. */
  started = 0;
  #lastAccepted = 0;
  /** The last refused request whose spans had not been refused before. */
  #lastNewRefusal = 0;
  #refusalsInARow = 0;
  #refusingSince = 0;
  /** For each status, how often the back end went on to accept all that it had refused with it. */
  readonly #reversals = new Map<string, number>();

  note(number: number, answer: Answer, isNew: boolean): void {
    if (answer.kind === 'accepted') {
      this.#lastAccepted = Math.max(this.#lastAccepted, number);
      this.#refusalsInARow = 0;
    } else if (answer.kind === 'refused') {
      if (isNew) this.#lastNewRefusal = Math.max(this.#lastNewRefusal, number);
      if (!answer.isTooLarge && this.#refusalsInARow++ === 0) this.#refusingSince = performance.now();
    }
  }

  noteReversal({ status }: Failure): void {
    this.#reversals.set(status, this.reversalsOf(status) + 1);
  }

  reversalsOf(status: string): number {
    return this.#reversals.get(status) ?? 0;
  }

  /** Whether it has accepted a request that started after this refusal came. */
  hasAcceptedSince({ after }: Refusal): boolean {
    return this.#lastAccepted > after;
  }

  /** Whether it has refused new spans since it last accepted any. */
  get refusesNewSpans(): boolean {
    return this.#lastNewRefusal > this.#lastAccepted;
  }

  /** A request and both its halves, for example. */
  get isRefusingAll(): boolean {
    return this.#refusalsInARow >= 3;
  }

  get needsPause(): boolean {
    return this.#refusalsInARow >= OUTAGE.refusals && performance.now() - this.#refusingSince >= OUTAGE.ms;
  }
}

/** One segment that is sent alone, until the back end takes it or it is shown to be at fault. */
export class RefusedSegment {
  #last: Refusal;
  #refusals = 1;
  /** Refusals that came after other spans had been accepted since the one before. */
  #amidAccepted = 0;
  /** Refusals in a row that did not. */
  #inSilence = 1;
  #reversals: number;

  /** `earlier` is the refusal of the smallest request that it shared, or else `first` again. */
  constructor(
    private readonly record: TrackRecord,
    private readonly earlier: Refusal,
    first: Refusal,
  ) {
    this.#last = first;
    this.#reversals = record.reversalsOf(first.status);
  }

  /** Whether more tries would show nothing, because no other spans are being accepted. */
  get isStalled(): boolean {
    return this.#inSilence >= REFUSALS;
  }

  /** Sends it once more. Gives nothing if it was not refused. */
  async retry(send: () => Promise<Refusal | undefined>): Promise<{ refusal: Refusal; isAtFault: boolean } | undefined> {
    const { record } = this;
    // Only what was accepted before this try counts: an outage may end while the try is on its way.
    const isAmidAccepted = record.hasAcceptedSince(this.#last);
    const tookOthers = record.hasAcceptedSince(this.earlier);
    const refusal = await send();
    if (!refusal) return undefined;

    const reversals = record.reversalsOf(refusal.status);
    if (reversals !== this.#reversals || refusal.status !== this.#last.status) this.#amidAccepted = this.#refusals = 0;
    else if (isAmidAccepted) this.#amidAccepted++;
    this.#refusals++;
    this.#inSilence = isAmidAccepted ? 0 : this.#inSilence + 1;
    this.#reversals = reversals;
    this.#last = refusal;

    // A back end that calls the request wrong, and has never gone back on that, needs less to be believed.
    const isBelieved = refusal.blamesRequest === true && reversals === 0 && tookOthers && !record.refusesNewSpans;
    return {
      refusal,
      isAtFault: isBelieved ? this.#refusals >= REFUSALS : this.#amidAccepted >= REFUSALS_AMID_ACCEPTED,
    };
  }
}
