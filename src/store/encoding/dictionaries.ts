// Small blocks compress well only against a dictionary: here, a sample of earlier payloads. The first writer to
// have a sample publishes it, and all writers use that one until it lapses. add-spans.lua copies it into each
// shard that holds a block made with it, and keeps the copy as long as any such block.
import { createHash, randomUUID } from 'node:crypto';
import { DICTIONARY_ID_BYTES, type Dictionary } from './blocks.js';
import { DICTIONARY_BYTES, Sample } from './sample.js';
import type { Shard } from '../prefix/keys.js';
import type { SpanBatch } from '../../bytes/span-batch.js';
import type { Store } from '../store.js';
import { compressBound, type Codec, type Zstd } from '../../bytes/zstd.js';

/** A sample is collected within `roundMs`, and used until `lifeMs` after the start of that round. */
const TIMES = { roundMs: 300_000, lifeMs: 600_000 };
const ASK_AGAIN_AFTER_MS = 1000;
const CACHED_DICTIONARIES = 32;

function decodeDictionary(zstd: Zstd, stored: Buffer): Dictionary | undefined {
  try {
    const bytes = zstd().decompress(stored, DICTIONARY_BYTES);
    const id = createHash('sha256').update(bytes).digest().toString('hex', 0, DICTIONARY_ID_BYTES);
    return { id, codec: zstd(bytes), stored: Buffer.from(stored) };
  } catch {
    return undefined;
  }
}

/**
 * The dictionary that a writer compresses with. It is users' data, so Redis decides how long it lives: the writer lets
 * go of a dictionary or a sample when Redis does, and never puts back one that Redis has lost.
 */
export class CurrentDictionary {
  readonly #store: Store;
  readonly #zstd: Zstd;
  /** Settles when a call to Redis in progress has; it never rejects. */
  asking: Promise<void> | undefined;
  #dictionary: Dictionary | undefined;
  #sample: Sample | undefined;
  #validUntil = 0;

  constructor(store: Store, zstd: Zstd) {
    this.#store = store;
    this.#zstd = zstd;
    this.#ask();
  }

  get(): Dictionary | undefined {
    if (performance.now() >= this.#validUntil) this.#ask();
    return this.#dictionary;
  }

  observe(batch: SpanBatch, rows: readonly number[]): void {
    const bytes = this.#sample?.add(batch, rows);
    if (!bytes) return;
    const target = Buffer.allocUnsafe(compressBound(bytes.length));
    this.#ask(target.subarray(0, this.#zstd().compress(bytes, target)));
  }

  /** Whether a shard may be given a copy. If not, the writer stops using it. */
  async isStillShared(dictionary: Dictionary): Promise<boolean> {
    if ((await this.#readShared())?.equals(dictionary.stored)) return true;
    if (dictionary === this.#dictionary) this.#ask();
    return false;
  }

  #ask(offer?: Buffer): void {
    const round = this.#sample?.round;
    this.#dictionary = this.#sample = undefined;
    // After a failure, blocks go without a dictionary for a moment.
    this.asking ??= this.#learn(round, offer)
      .catch(() => void (this.#validUntil = performance.now() + ASK_AGAIN_AFTER_MS))
      .finally(() => (this.asking = undefined));
  }

  async #learn(round: string | undefined, offer: Buffer | undefined): Promise<void> {
    const askedAt = performance.now();
    const { currentDictionary, samplingRound } = this.#store.keys;
    const reply = await this.#store.run<{ remainingMs: number; round?: string }>(
      'share-dictionary',
      [currentDictionary, samplingRound],
      { round, newRound: randomUUID(), ...TIMES },
      ...(offer ? [offer] : []),
    );
    const stored = reply.round ? null : await this.#readShared();
    this.#dictionary = stored ? decodeDictionary(this.#zstd, stored) : undefined;
    this.#sample = reply.round ? new Sample(reply.round) : undefined;
    this.#validUntil = askedAt + reply.remainingMs;
  }

  #readShared(): Promise<Buffer | null> {
    return this.#store.connection.call((client) => client.getBuffer(this.#store.keys.currentDictionary));
  }
}

/** The dictionaries that a reader has needed lately. */
export class DictionaryCache {
  readonly #store: Store;
  readonly #codecs = new Map<string, Codec>();

  constructor(store: Store) {
    this.#store = store;
  }

  /** Leaves out a dictionary that is missing or damaged. */
  async load(zstd: Zstd, shard: Shard, ids: Iterable<string>): Promise<Map<string, Codec>> {
    const found = new Map<string, Codec>();
    for (const id of ids) {
      const codec = this.#codecs.get(id) ?? (await this.#fetch(zstd, shard, id));
      if (!codec) continue;
      found.set(id, codec);
      this.#codecs.delete(id);
      this.#codecs.set(id, codec);
      if (this.#codecs.size > CACHED_DICTIONARIES) this.#codecs.delete(this.#codecs.keys().next().value!);
    }
    return found;
  }

  async #fetch(zstd: Zstd, shard: Shard, id: string): Promise<Codec | undefined> {
    const copies = await this.#store.connection.read([
      ['get', shard.dictionary(id)],
      ['hget', shard.dictionaries, id],
    ]);
    const stored = copies.find(Boolean);
    const dictionary = this.#codecs.has(id) || !stored ? undefined : decodeDictionary(zstd, stored as Buffer);
    return dictionary?.id === id ? dictionary.codec : this.#codecs.get(id);
  }
}
