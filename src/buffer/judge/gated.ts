import { InvalidOptionError } from '../../errors.js';
import { acknowledge } from '../../store/scripts/leases.js';
import type { FlushResult, Segment, SegmentCallback } from '../../types.js';
import { leasesOf } from '../flush/by-hand.js';
import type { Flush } from '../flush/flush.js';
import { type ClaimSettings, type FlushSettings, resolveFlushSettings } from '../flush/flush-options.js';
import type { Gate } from '../gate.js';
import type { Ingester } from '../ingest/ingester.js';
import type { Settings } from '../options.js';
import { ClaimedParts } from './claimed.js';
import type { Judge } from './judge.js';
import { Judging } from './judging.js';

export type Flushing = Pick<Flush, 'once' | 'loop' | 'stop'>;

const EVICTS =
  'This buffer samples with onOverflow "evict", so a kept trace over a cap arrives without its oldest spans. ' +
  'Set onOverflow to "split".';

/** A buffer's ways of flushing, with a gate in front. */
export class Gated {
  readonly #judge: Judge;
  readonly #ingester: Ingester;
  readonly #parts: ClaimedParts;

  constructor(judge: Judge, ingester: Ingester, settings: Settings) {
    if (settings.groupBy !== 'trace') {
      throw new InvalidOptionError(
        'groupBy',
        'must be "trace" for sampling, or policies would see only part of a trace.',
      );
    }
    if (settings.onOverflow === 'evict') judge.events.warnOnce(EVICTS);
    this.#judge = judge;
    this.#ingester = ingester;
    ingester.gate = judge.gate;
    this.#parts = new ClaimedParts(judge);
  }

  replace(gate: Gate): void {
    this.#judge.gate = this.#ingester.gate = gate;
  }

  guard(onTrace: SegmentCallback): SegmentCallback {
    return this.#parts.guard(onTrace);
  }

  /** Judges before a single pass, and beside a loop. */
  around(flush: Flushing, settings: FlushSettings): Flushing {
    const judging = new Judging(this.#judge, settings);
    return {
      async once(now): Promise<FlushResult> {
        // What is kept already is delivered even if a shard fails.
        const [judged] = await Promise.allSettled([judging.once(now)]);
        const { delivered, failed } = await flush.once(now);
        if (judged.status === 'rejected') throw judged.reason;
        return { delivered, failed: failed + judged.value };
      },
      loop: async (...args) => void (await Promise.all([judging.loop(...args), flush.loop(...args)])),
      stop() {
        judging.stop();
        flush.stop();
      },
    };
  }

  /** Judges before a claim by hand, and acknowledges what is claimed and then dropped. */
  async claim(now: number | undefined, settings: ClaimSettings, claim: () => Promise<Segment[]>): Promise<Segment[]> {
    const report = (error: Error): undefined => void this.#judge.events.report(error, settings.onError);
    await new Judging(this.#judge, resolveFlushSettings(settings)).once(now).catch(report);

    const dropped: Segment[] = [];
    const admit = async (segment: Segment): Promise<Segment | undefined> => {
      const admitted = await this.#parts.admit(segment);
      if (!admitted) dropped.push(segment);
      // The object itself stands for its lease.
      return admitted && Object.assign(segment, admitted);
    };
    // After a failure, a part comes again when its lease has run out.
    const kept = await Promise.all((await claim()).map((segment) => admit(segment).catch(report)));
    await acknowledge(this.#judge.store, leasesOf(dropped), 'delivered').catch(report);
    return kept.filter((segment) => segment !== undefined);
  }
}
