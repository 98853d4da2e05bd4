// The names of the keys that the client itself touches. Scripts derive the others; docs/storage.md lists them all.
import slotOf from 'cluster-key-slot';

const SLOTS = 16384;

/** Finds a tag whose slot lies in the middle half of this shard's equal share of all slots. */
function tagOf(index: number, shards: number): string {
  for (let salt = 0; ; salt++) {
    const tag = `${index}/${shards}.${salt}`;
    const position = (slotOf(tag) / SLOTS) * shards - index;
    if (position >= 0.25 && position < 0.75) return tag;
  }
}

/** FNV-1a over UTF-16 code units, with a last mix so that similar names spread. Part of the storage format. */
function hashOf(text: string): number {
  let hash = 0x811c9dc5;
  for (let i = 0; i < text.length; i++) hash = Math.imul(hash ^ text.charCodeAt(i), 0x01000193);
  hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
  return (hash ^ (hash >>> 13)) >>> 0;
}

export class Shard {
  readonly #base: string;
  /** The keys that every script on this shard declares; lua/lib/shard.lua says why there are two. */
  readonly declared: readonly [string, string];
  /** Where format 1 kept the shard's dictionaries. */
  readonly dictionaries: string;
  /** The counts of sampling. */
  readonly sampled: string;

  constructor(
    prefix: string,
    readonly index: number,
    shards: number,
  ) {
    this.#base = `${prefix}:{${tagOf(index, shards)}}:`;
    this.declared = [`${this.#base}queue`, `${this.#base}guard`];
    this.dictionaries = `${this.#base}dictionaries`;
    this.sampled = `${this.#base}sampled`;
  }

  dictionary(id: string): string {
    return `${this.#base}dictionary:${id}`;
  }

  openSet(ref: string): string {
    return `${this.#base}open:${ref}`;
  }

  claimedSet(deliveryId: string): string {
    return `${this.#base}claimed:${deliveryId}`;
  }

  quota(storedProjectId: string): string {
    return `${this.#base}quota:${storedProjectId}`;
  }
}

export class Keys {
  readonly layout: string;
  readonly currentDictionary: string;
  readonly samplingRound: string;
  readonly shards: readonly Shard[];

  constructor(keyPrefix: string, shards: number) {
    // Without braces of its own, a prefix ends at a key's first brace and cannot choose the slot.
    const prefix = keyPrefix.replace(/[%{}]/g, (character) => encodeURIComponent(character));
    this.layout = `${prefix}:{layout}`;
    this.currentDictionary = `${prefix}:{layout}:dictionary`;
    this.samplingRound = `${prefix}:{layout}:round`;
    this.shards = Array.from({ length: shards }, (_, index) => new Shard(prefix, index, shards));
  }

  shardOf(name: string): Shard {
    return this.shards[hashOf(name) % this.shards.length]!;
  }
}
