import { randomInt } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { InvalidInputError, quote, SpansBufferError, UndeliverableError } from '../../errors.js';
import { writeOtlpProtobuf } from '../../formats/otlp/write.js';
import { callSafely } from '../call-safely.js';
import { type Answer, BackEnd } from './back-end.js';
import { sinkMetrics } from './metrics.js';
import type { SinkSettings } from './options.js';
import { finish, halve, isAwaited, type Part, spansIn } from './parts.js';
import { retryDelayMs, Throttle } from './throttle.js';
import { type Refusal, REFUSALS, RefusedSegment, TrackRecord } from './track-record.js';

const KEPT = 'Nothing shows that the spans are at fault, so they are kept.';
/** A refused segment's pauses grow to 2 s. So its tries outlast a brief fault of one shard, and end well within `retryForMs`. */
const MAX_PAUSE_STEP = 4;

/** Takes batches to the back end: it retries what may be retried, and narrows a refusal to the segment at fault. */
export class RequestSender {
  /** Why the back end is failing, until it next accepts spans. */
  failure: Error | undefined;
  readonly #backEnd: BackEnd;
  readonly #throttle: Throttle;
  readonly #record = new TrackRecord();

  constructor(private readonly settings: SinkSettings) {
    this.#backEnd = new BackEnd(settings);
    this.#throttle = new Throttle(settings.concurrency);
  }

  /** Resolves when a request could start. */
  hasRoom(): Promise<void> {
    return this.#throttle.run(() => {});
  }

  /** Settles every part of the batch, and never rejects. */
  async deliver(batch: Part[]): Promise<void> {
    try {
      const refusal = await this.#send(batch);
      if (refusal) await this.#narrow(batch, refusal, refusal);
    } catch (error) {
      for (const { waiting } of batch) waiting.abandon(error);
    }
  }

  /** Sends a batch until it is settled, or else returns its refusal. */
  async #send(batch: Part[]): Promise<Refusal | undefined> {
    for (let failures = 1; ; failures++) {
      const answer = await this.#throttle.run(() => this.#attempt(batch));
      if (answer?.kind === 'refused') return { ...answer, after: this.#record.started };
      if (answer?.kind !== 'unavailable') return undefined;
      // Its own back-off, so that a batch which always fails does not keep the others in theirs.
      await pause(failures);
    }
  }

  async #attempt(whole: Part[]): Promise<Answer | undefined> {
    const batch = whole.filter(isAwaited);
    const request = batch.length > 0 ? this.#write(batch) : undefined;
    if (!request) return undefined;

    const number = ++this.#record.started;
    const answer = await this.#backEnd.send(request);
    sinkMetrics().requests.add(1, { outcome: answer.kind });
    this.#record.note(number, answer, !batch[0]!.waiting.wasRefused);
    if (answer.kind === 'accepted') {
      this.#accept(batch, answer);
    } else if (answer.kind === 'unavailable') {
      this.settings.report(this.#fail(batch, `${answer.problem} Trying again.`, answer.retryAfterMs));
    } else if (answer.kind === 'misconfigured') {
      const error = this.#fail(batch, answer.problem);
      for (const { waiting } of batch) waiting.abandon(error);
    } else {
      for (const { waiting } of batch) waiting.wasRefused = true;
      if (this.#record.needsPause) this.#fail(batch, `${answer.problem} ${KEPT}`);
    }
    return answer;
  }

  /** Returns nothing for a batch that cannot go as one request, having seen to its parts. */
  #write(batch: Part[]): Uint8Array | undefined {
    let halves: Part[][] | undefined;
    try {
      const request = writeOtlpProtobuf(batch.map(({ segment }) => segment));
      halves = request.length > this.settings.maxRequestBytes ? halve(batch, true) : undefined;
      if (!halves) return request;
    } catch (error) {
      if (!(error instanceof InvalidInputError)) throw error;
      halves = halve(batch, true);
      if (!halves) this.#giveUp(batch, `A span cannot be written as OTLP: ${error.message}`);
    }
    for (const half of halves ?? []) void this.deliver(half);
    return undefined;
  }

  /** Finds what is at fault in a refused batch, and delivers the rest. `earlier` refused the batch that it came from. */
  async #narrow(whole: Part[], refusal: Refusal, earlier: Refusal): Promise<void> {
    const batch = whole.filter(isAwaited);
    if (batch.length === 0) return;
    const halves = halve(batch, refusal.isTooLarge === true);
    if (!halves) return this.#sendAlone(batch, new RefusedSegment(this.#record, earlier, refusal), refusal);
    if (!refusal.isTooLarge && !(await this.#takesAny(batch))) return this.#handBack(batch, refusal);

    const refusals = await Promise.all(halves.map((half) => this.#send(half)));
    if (!refusal.isTooLarge && !refusals.some(Boolean)) this.#noteReversal(batch, refusal);
    await Promise.all(halves.map(async (half, i) => refusals[i] && this.#narrow(half, refusals[i], refusal)));
  }

  /** Halving would flood a back end that refuses everything. A few of the batch's segments, sent alone, tell. */
  async #takesAny(batch: Part[]): Promise<boolean> {
    const [first, step] = [randomInt(batch.length), Math.ceil(batch.length / REFUSALS)];
    for (let tries = 0; this.#record.isRefusingAll; tries++) {
      if (tries === REFUSALS) return false;
      if (tries > 0) await pause(1);
      if (!(await this.#send([batch[(first + tries * step) % batch.length]!]))) break;
    }
    return true;
  }

  /** Sends a refused segment again, until it is accepted, shown to be at fault, or nothing more can be learned. */
  async #sendAlone(batch: Part[], refused: RefusedSegment, first: Refusal): Promise<void> {
    let refusal = first;
    for (let tries = 1; !refused.isStalled; tries++) {
      for (const { waiting } of batch) waiting.lastFailure = backEndFailed(`${refusal.problem} ${KEPT}`);
      await pause(Math.min(tries, MAX_PAUSE_STEP));
      const result = await refused.retry(() => this.#send(batch));
      if (!result) return this.#noteReversal(batch, refusal);
      if (result.isAtFault) return this.#giveUp(batch, result.refusal.problem);
      ({ refusal } = result);
    }
    this.#handBack(batch, refusal);
  }

  #noteReversal(batch: Part[], refusal: Refusal): void {
    if (!batch.some(({ waiting }) => waiting.isAbandoned)) this.#record.noteReversal(refusal);
  }

  #handBack(batch: Part[], { problem }: Refusal): void {
    const error = backEndFailed(`${problem} ${KEPT}`);
    for (const { waiting } of batch) waiting.abandon(error);
  }

  #accept(batch: Part[], partial: { rejectedSpans: number; errorMessage: string }): void {
    this.failure = undefined;
    this.#throttle.recover();
    const spans = spansIn(batch);
    const rejectedSpans = Math.max(0, Math.min(partial.rejectedSpans, spans));
    sinkMetrics().spans.add(spans - rejectedSpans, { outcome: 'accepted' });
    if (rejectedSpans > 0 || partial.errorMessage) this.#reportPartial(rejectedSpans, partial.errorMessage);
    for (const part of batch) finish(part);
  }

  #reportPartial(rejectedSpans: number, errorMessage: string): void {
    const { onPartialSuccess, report } = this.settings;
    sinkMetrics().spans.add(rejectedSpans, { outcome: 'rejected' });
    if (onPartialSuccess) {
      return callSafely(
        () => onPartialSuccess({ rejectedSpans, errorMessage }),
        (error) => report(error as Error),
      );
    }
    const what = rejectedSpans > 0 ? `rejected ${rejectedSpans} of a request's spans` : 'warns';
    report(backEndFailed(`${this.#backEnd.name} ${what}: ${quote(errorMessage)}.`));
  }

  #fail(batch: Part[], problem: string, retryAfterMs?: number): Error {
    const error = (this.failure = backEndFailed(problem));
    for (const { waiting } of batch) waiting.lastFailure = error;
    this.#throttle.backOff(retryAfterMs);
    return error;
  }

  #giveUp(whole: Part[], problem: string): void {
    const batch = whole.filter(isAwaited);
    sinkMetrics().spans.add(spansIn(batch), { outcome: 'refused' });
    for (const part of batch) finish(part, new UndeliverableError(problem));
  }
}

function backEndFailed(problem: string): Error {
  return new SpansBufferError('BACK_END_FAILED', problem);
}

function pause(failures: number): Promise<void> {
  return sleep(retryDelayMs(failures), undefined, { ref: false });
}
