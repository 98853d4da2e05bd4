import type { PolicyCounts } from '../../sampling/stats.js';
import type { Segment } from '../../types.js';
import { Batcher } from './batcher.js';
import type { Shard } from '../prefix/keys.js';
import { toStoredId, traceName } from '../encoding/names.js';
import type { Replicas } from '../client/replicas.js';
import { fromStoredOutcome, type Outcome, toStoredOutcome } from './sampling-counts.js';
import type { Store } from '../store.js';

export interface DecisionsOptions {
  /** How long a decision lasts after it was last asked for. */
  ttlMs: number;
  /** How long a kept delivery may wait for its retry. */
  holdMs: number;
  replicas: Replicas | undefined;
  /** Hears what each call added to the counts. */
  onCounted: (counts: PolicyCounts) => void;
}

export interface Ruling {
  isKept: boolean;
  /** This call's proposal became the trace's decision. */
  isNew: boolean;
}

type Part = [trace: string, deliveryId: string, spans: number, isRetry: boolean, proposal: string];

type Reply = [
  rulings: ([isKept: boolean, isNew: boolean] | false)[],
  counts: [outcome: string, traces: number, spans: number][],
];

interface Lane {
  parts: Batcher<Part, Ruling | undefined>;
  forwarded: string[];
}

const MAX_PARTS = 500;
/** More than a call can hold, so that these never pile up. */
const MAX_FORWARDED = 2 * MAX_PARTS;

/** The sampling decisions of one prefix. The first that Redis hears for a trace is the one that stands. */
export class Decisions {
  readonly #store: Store;
  readonly #options: DecisionsOptions;
  readonly #lanes: readonly Lane[];

  constructor(store: Store, options: DecisionsOptions) {
    this.#store = store;
    this.#options = options;
    this.#lanes = store.keys.shards.map((shard) => {
      const forwarded: string[] = [];
      return { forwarded, parts: new Batcher(MAX_PARTS, (parts: Part[]) => this.#send(shard, parts, forwarded)) };
    });
  }

  /** The outcome that the segment's trace has already, if any. */
  follow(segment: Segment): Promise<Ruling | undefined> {
    return this.#ask(segment, '');
  }

  /** The outcome that the segment's trace has already, or else the proposed one. */
  propose(segment: Segment, proposal: Outcome): Promise<Ruling> {
    return this.#ask(segment, toStoredOutcome(proposal)) as Promise<Ruling>;
  }

  /** Says that a kept delivery needs no retry. Redis hears of it with the shard's next decisions. */
  markForwarded(traceId: string, deliveryId: string): void {
    this.#laneOf(traceId).forwarded.push(toStoredId(deliveryId));
  }

  #ask({ traceId, deliveryId, spans, attempt }: Segment, proposal: string): Promise<Ruling | undefined> {
    return this.#laneOf(traceId).parts.add([
      toStoredId(traceId),
      toStoredId(deliveryId),
      spans.length,
      attempt > 1,
      proposal,
    ]);
  }

  /** The trace's own shard, so that the traces of one claim make one call. */
  #laneOf(traceId: string): Lane {
    return this.#lanes[this.#store.keys.shardOf(traceName('', traceId)).index]!;
  }

  async #send(shard: Shard, parts: Part[], forwarded: string[]): Promise<(Ruling | undefined)[]> {
    const { ttlMs, holdMs, replicas, onCounted } = this.#options;
    const request = { ttlMs, holdMs, parts, forwarded: forwarded.splice(0, MAX_FORWARDED) };
    const decide = async (): Promise<Reply[0]> => {
      const [rulings, counts] = await this.#store.run<Reply>('decide-traces', shard, request);
      for (const [outcome, traces, spans] of counts) onCounted({ ...fromStoredOutcome(outcome), traces, spans });
      return rulings;
    };
    const rulings = await (replicas ? replicas.confirm(shard, decide) : decide());
    return rulings.map((ruling) => (ruling ? { isKept: ruling[0], isNew: ruling[1] } : undefined));
  }
}
