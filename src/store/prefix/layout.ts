import { randomUUID } from 'node:crypto';
import { quote, RedisUnavailableError, SpansBufferError } from '../../errors.js';
import { Keys, type Shard } from './keys.js';
import { FORMAT } from '../encoding/format.js';
import { formatTooNew } from '../client/redis-errors.js';
import { readShardStats } from '../scripts/stats.js';
import type { Store } from '../store.js';

export const MAX_SHARDS = 1024;

/** Well inside the shortest margin by which the layout outlives the data. */
const CLAIM_AGAIN_AFTER_MS = 30_000;
const CHECK_AGAIN_AFTER_MS = 1000;
const MAX_TRIES = 5;

interface StoredLayout {
  shards: number;
  revision: string;
}

export async function readLayout({ connection, keys }: Store): Promise<StoredLayout | null> {
  const [format, shards, revision] = await connection.call((client) =>
    client.hmget(keys.layout, 'format', 'shards', 'revision'),
  );
  if (Number(format) > FORMAT) throw formatTooNew(Number(format));
  const count = Number(shards);
  return revision && Number.isInteger(count) && count >= 1 && count <= MAX_SHARDS ? { shards: count, revision } : null;
}

/** Keeps two numbers of shards from holding data under one prefix, where neither would see the other's spans. */
export class Layout {
  readonly #store: Store;
  #claiming: Promise<void> | undefined;
  #claimedAt = -Infinity;
  #checkedAt = -Infinity;

  constructor(store: Store) {
    this.#store = store;
  }

  /** Makes the prefix this buffer's, before it writes spans. Returns nothing to wait for when it is already. */
  claim(): Promise<void> | undefined {
    if (performance.now() - this.#claimedAt < CLAIM_AGAIN_AFTER_MS) return undefined;
    const shards = this.#claimedAt === -Infinity ? this.#store.keys.shards : [];
    return (this.#claiming ??= this.open(shards).finally(() => (this.#claiming = undefined)));
  }

  /**
   * Opens shards for writing, after closing those of another layout. Every claim changes the revision, so a
   * writer that reopens a closed shard meanwhile makes the change of layout fail and look again.
   */
  async open(shards: readonly Shard[]): Promise<void> {
    const store = this.#store;
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const other = await this.#readOther();
      if (other) {
        await this.#refuseIfInUse(other);
        const closed = await Promise.all(this.#shardsOf(other).map((shard) => store.run('close-shard', shard)));
        if (closed.includes(false)) throw this.#mismatch(other);
      }
      const wasBySegment = await Promise.all(shards.map((shard) => store.run<boolean>('open-shard', shard)));
      // Samplers must know when they cannot see whole traces. This writer says so again before the time is up.
      const ownMs =
        store.options.groupBy === 'segment' ? CLAIM_AGAIN_AFTER_MS + store.options.commandTimeoutMs : undefined;
      const bySegmentMs = ownMs ?? (wasBySegment.includes(true) ? 0 : undefined);
      const request = { shards: store.options.shards, revision: randomUUID(), replaces: other?.revision, bySegmentMs };
      if (await store.run('set-layout', store.keys.layout, request)) {
        this.#claimedAt = performance.now();
        return;
      }
      await Promise.all(shards.map((shard) => store.run('close-shard', shard)));
    }
    throw new RedisUnavailableError('buffers with different numbers of shards keep taking this keyPrefix in turn');
  }

  /** Refuses a prefix that holds data in other shards. It writes nothing. */
  async check(): Promise<void> {
    const other = await this.#readOther();
    if (other) await this.#refuseIfInUse(other);
  }

  /** The check for flushers, which also keeps the layout from expiring while they run. */
  async checkAndKeep(): Promise<void> {
    if (performance.now() - this.#checkedAt < CHECK_AGAIN_AFTER_MS) return;
    const store = this.#store;
    const isOurs = await store.run('set-layout', store.keys.layout, { shards: store.options.shards });
    if (isOurs) this.#checkedAt = performance.now();
    else await this.check();
  }

  async #readOther(): Promise<StoredLayout | null> {
    const stored = await readLayout(this.#store);
    return stored?.shards === this.#store.options.shards ? null : stored;
  }

  async #refuseIfInUse(other: StoredLayout): Promise<void> {
    const stats = await Promise.all(this.#shardsOf(other).map((shard) => readShardStats(this.#store, shard)));
    if (stats.some(({ open, claimed }) => open + claimed > 0)) throw this.#mismatch(other);
  }

  #shardsOf(layout: StoredLayout): readonly Shard[] {
    return new Keys(this.#store.options.keyPrefix, layout.shards).shards;
  }

  #mismatch(other: StoredLayout): SpansBufferError {
    this.#claimedAt = -Infinity;
    const { keyPrefix, shards } = this.#store.options;
    return new SpansBufferError(
      'SHARD_MISMATCH',
      `Prefix ${quote(keyPrefix)} holds data in ${other.shards} shards, but this buffer has shards: ${shards}. ` +
        `Use ${other.shards}, drain it first, or pick another keyPrefix.`,
    );
  }
}
