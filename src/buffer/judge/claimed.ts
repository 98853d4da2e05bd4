import { unlessAborted } from '../../abort.js';
import { type DuePart, isDelivered, type Verdict } from '../../store/encoding/evidence.js';
import { traceName } from '../../store/encoding/names.js';
import { Batcher } from '../../store/scripts/batcher.js';
import { PARTS_PER_CALL, type Question, type Settled, settleClaimed } from '../../store/scripts/verdicts.js';
import type { CallbackContext, Segment, SegmentCallback } from '../../types.js';
import { claimedVerdicts } from '../flush/delivery.js';
import type { Judge } from './judge.js';

/**
 * Lets a claimed part reach a callback only under a verdict that keeps it. A part that the judge's loop kept brings
 * its verdict along. Any other is judged here, in its callback's slot.
 */
export class ClaimedParts {
  readonly #judge: Judge;
  readonly #batchers: Batcher<Question, Settled | DuePart>[];
  /** The traces in several parts that are being judged, so that each is judged once. */
  readonly #underWay = new Map<string, Promise<unknown>>();

  constructor(judge: Judge) {
    const { store } = judge;
    this.#judge = judge;
    this.#batchers = store.keys.shards.map(
      (shard) =>
        new Batcher(PARTS_PER_CALL, async (questions: Question[]) => {
          await judge.claimPrefix();
          const send = (): Promise<(Settled | DuePart)[]> =>
            settleClaimed(store, shard, questions, judge.gate.verdictTtlMs);
          return store.replicas?.confirm(shard, send) ?? send();
        }),
    );
  }

  guard(onTrace: SegmentCallback): SegmentCallback {
    return async (segment, context) => {
      const admitted = await this.admit(segment, context);
      if (admitted) await onTrace(admitted, context);
    };
  }

  /** Resolves with the part as a callback should get it, or with nothing if it is dropped. */
  async admit(segment: Segment, context?: CallbackContext): Promise<Segment | undefined> {
    const verdict = claimedVerdicts.get(segment) ?? (await this.#verdictOn(segment, context));
    return isDelivered(verdict) ? this.#judge.gate.apply(segment, verdict) : undefined;
  }

  async #verdictOn(segment: Segment, context: CallbackContext | undefined): Promise<Verdict> {
    const { traceId } = segment;
    const answer = await this.#ask({ segment, proposal: undefined });
    if ('isNew' in answer) return answer.verdict;
    if (answer.isOnlyPart || answer.verdict) return this.#settle(segment, answer);

    const earlier = this.#underWay.get(traceId);
    if (earlier) return earlier.then(() => this.#verdictOn(segment, context));
    const settling = this.#settle(segment, answer);
    // A function that hangs is given up with its callback, and the next part asks again.
    const over = (context ? unlessAborted(settling, context.signal) : settling).catch(() => {});
    this.#underWay.set(
      traceId,
      over.then(() => this.#underWay.delete(traceId)),
    );
    return settling;
  }

  async #settle(segment: Segment, part: DuePart): Promise<Verdict> {
    const proposal = await this.#judge.judge(part, await this.#judge.meetPeers(), segment);
    const settled = (await this.#ask({ segment, proposal })) as Settled;
    await this.#judge.conclude(proposal, settled);
    return settled.verdict;
  }

  #ask(question: Question): Promise<Settled | DuePart> {
    const { projectId, traceId } = question.segment;
    return this.#batchers[this.#judge.store.keys.shardOf(traceName(projectId, traceId)).index]!.add(question);
  }
}
