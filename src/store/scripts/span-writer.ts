import { RedisUnavailableError } from '../../errors.js';
import { encodeArrivals, type Arrivals, type TracePlan } from '../encoding/arrivals.js';
import { BlockWriter } from '../encoding/blocks.js';
import { CurrentDictionary } from '../encoding/dictionaries.js';
import type { Shard } from '../prefix/keys.js';
import type { Layout } from '../prefix/layout.js';
import type { Replicas } from '../client/replicas.js';
import type { Store } from '../store.js';
import type { Codec, Zstd } from '../../bytes/zstd.js';

/** Spans that never reach Redis, for it to count. */
export interface Tally {
  duplicates: number;
  rejected: number;
}

export interface AddResult {
  /** Traces of which nothing was stored, because they hold these known spans. */
  known: [traceIndex: number, storedIds: string[]][];
  /** Traces of which nothing was stored, because their merges need a call for each of these portions. */
  deferred: [traceIndex: number, portions: string[][]][];
  /** The most redirects that one lookup followed. */
  depth: number;
}

type AddReply = AddResult | 'closed' | 'needs-dictionary';

const MAX_TRIES = 5;

/** Sends planned spans to add-spans.lua. */
export class SpanWriter {
  readonly #store: Store;
  readonly #layout: Layout;
  readonly #replicas: Replicas | undefined;
  readonly #plain: Codec | null;
  readonly dictionary: CurrentDictionary | undefined;

  constructor(store: Store, layout: Layout, replicas: Replicas | undefined, zstd: Zstd | null, samples: boolean) {
    this.#store = store;
    this.#layout = layout;
    this.#replicas = replicas;
    this.#plain = zstd && zstd();
    this.dictionary = zstd && samples ? new CurrentDictionary(store, zstd) : undefined;
  }

  async add(shard: Shard, plans: readonly TracePlan[], tally: Tally): Promise<AddResult> {
    let dictionary = this.dictionary?.get();
    if (!dictionary)
      for (const { subtrees } of plans) for (const { spans } of subtrees) this.dictionary?.observe(spans);
    const encode = (): Arrivals => encodeArrivals(plans, new BlockWriter(this.#plain, dictionary), this.#store.options);
    let arrivals = encode();
    let copy: Buffer[] = [];

    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const request = {
        ...arrivals.lists,
        ...tally,
        dictionaryIds: dictionary ? [dictionary.id] : [],
        copies: copy.length,
      };
      const send = (): Promise<AddReply> => this.#store.run('add-spans', shard, request, ...arrivals.members, ...copy);
      const reply = await (this.#replicas?.confirm(shard, send) ?? send());
      if (typeof reply !== 'string') return reply;

      copy = [];
      if (reply === 'closed') await this.#layout.open([shard]);
      else if (await this.dictionary!.isStillShared(dictionary!)) copy = [dictionary!.stored];
      else {
        dictionary = undefined;
        arrivals = encode();
      }
    }
    throw new RedisUnavailableError(`shard ${shard.index} is closed again each time that this buffer opens it`);
  }
}
