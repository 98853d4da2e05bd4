import { RedisUnavailableError } from '../../errors.js';
import { encodeArrivals, type TracePlan } from '../encoding/arrivals.js';
import { BlockWriter } from '../encoding/blocks.js';
import { CurrentDictionary } from '../encoding/dictionaries.js';
import type { Shard } from '../prefix/keys.js';
import type { Layout } from '../prefix/layout.js';
import type { Store } from '../store.js';
import type { Codec, Zstd } from '../../bytes/zstd.js';

/** Spans that never reach Redis, for it to count. */
export interface Counts {
  duplicates: number;
  rejected: number;
}

export interface AddResult {
  /** Traces of which nothing was stored, because they hold these known spans. */
  known: [traceIndex: number, storedIds: string[]][];
  /** Traces of which nothing was stored, because their merges need a call for each of these batches. */
  deferred: [traceIndex: number, batches: string[][]][];
  /** The most redirects that one lookup followed. */
  depth: number;
}

type AddReply = AddResult | 'closed' | 'needs-dictionary';

const MAX_TRIES = 5;

/** Sends planned spans to add-spans.lua. */
export class SpanWriter {
  readonly #store: Store;
  readonly #layout: Layout;
  readonly #plain: Codec | null;
  readonly dictionary: CurrentDictionary | undefined;

  constructor(store: Store, layout: Layout, zstd: Zstd | null, samples: boolean) {
    this.#store = store;
    this.#layout = layout;
    this.#plain = zstd && zstd();
    this.dictionary = zstd && samples ? new CurrentDictionary(store, zstd) : undefined;
  }

  async add(shard: Shard, plans: readonly TracePlan[], counts: Counts): Promise<AddResult> {
    let dictionary = this.dictionary?.get();
    if (!dictionary) this.#sample(plans);
    let blocks = new BlockWriter(this.#plain, dictionary);
    let { head, args } = encodeArrivals(plans, blocks, this.#store.options);
    let copies: Buffer[] = [];

    for (let tries = 0; tries < MAX_TRIES; tries++) {
      // The shard keeps a large piece of an origin just as it keeps a dictionary.
      const dictionaryIds = [...blocks.sharedPieces.keys()];
      if (dictionary) dictionaryIds.push(dictionary.id);
      // Lua pays for each key, and most calls have nothing to count.
      const request = Object.assign({ dictionaryIds }, head);
      if (counts.duplicates + counts.rejected > 0) Object.assign(request, counts);
      if (copies.length > 0) Object.assign(request, { copies: copies.length });
      const send = (): Promise<AddReply> => this.#store.run('add-spans', shard, request, args, ...copies);
      const reply = await (this.#store.replicas?.confirm(shard, send) ?? send());
      if (typeof reply !== 'string') return reply;

      copies = [];
      if (reply === 'closed') {
        await this.#layout.open([shard]);
        continue;
      }
      if (dictionary && !(await this.dictionary!.isStillShared(dictionary))) {
        blocks = new BlockWriter(this.#plain, (dictionary = undefined));
        ({ head, args } = encodeArrivals(plans, blocks, this.#store.options));
      }
      copies = [...blocks.sharedPieces.values(), ...(dictionary ? [dictionary.stored] : [])];
    }
    throw new RedisUnavailableError(`shard ${shard.index} is closed again each time that this buffer opens it`);
  }

  #sample(plans: readonly TracePlan[]): void {
    for (const { ids, subtrees } of plans) for (const { rows } of subtrees) this.dictionary?.observe(ids.batch, rows);
  }
}
