import type { Shard } from './keys.js';
import type { Layout } from './layout.js';
import { Replicas } from '../client/replicas.js';
import type { Store } from '../store.js';

/** A WAIT holds up every other command on its socket. */
const MAX_WAIT_MS = 1000;

/** Finds out whether the buffer can write. */
export class Health {
  readonly #store: Store;
  readonly #layout: Layout;
  readonly #replicas: Replicas | undefined;
  #checking: Promise<void> | undefined;

  constructor(store: Store, layout: Layout, settings: { waitForReplicas: number; commandTimeoutMs: number }) {
    this.#store = store;
    this.#layout = layout;
    const waitMs = Math.min(Math.ceil(settings.commandTimeoutMs / 4), MAX_WAIT_MS);
    if (settings.waitForReplicas > 0) this.#replicas = new Replicas(store.connection, settings.waitForReplicas, waitMs);
  }

  /** Checks that overlap are one, so that eager probes add no load. */
  check(): Promise<void> {
    return (this.#checking ??= this.#check().finally(() => (this.#checking = undefined)));
  }

  async #check(): Promise<void> {
    const { connection, keys } = this.#store;
    await this.#layout.check();
    // A Cluster's map of slots may be out of date, so each shard finds its own primary.
    await Promise.all(
      (connection.isCluster ? keys.shards : keys.shards.slice(0, 1)).map((shard) => this.#probe(shard)),
    );
  }

  /**
   * A write that changes nothing. Redis refuses it as it would refuse spans: on a replica, while it loads, when it
   * cannot save or lacks replicas. It takes it at `maxmemory`, where flushers still work.
   */
  async #probe(shard: Shard): Promise<void> {
    const [, neverWritten] = shard.declared;
    const write = (): Promise<number> => this.#store.connection.call((client) => client.zrem(neverWritten, ''));
    await (this.#replicas ? this.#replicas.confirm(shard, write) : write());
  }
}
