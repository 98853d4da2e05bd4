import type { Redis } from 'ioredis';
import { RedisUnavailableError } from '../../errors.js';
import type { Connection } from './connection.js';
import type { Shard } from '../prefix/keys.js';

interface Waits {
  running: Promise<void>;
  queued?: Promise<void>;
}

/**
 * Confirms writes with WAIT, which covers only what was written on its own socket. So a write counts as confirmed
 * only if its node and socket were the same from its reply to the end of the wait.
 */
export class Replicas {
  readonly #connection: Connection;
  readonly #count: number;
  readonly #timeoutMs: number;
  /** WAIT blocks its socket, so each has one running and at most one queued, shared by all who need it. */
  readonly #waits = new WeakMap<object, Waits>();

  constructor(connection: Connection, count: number, timeoutMs: number) {
    this.#connection = connection;
    this.#count = count;
    this.#timeoutMs = timeoutMs;
  }

  async confirm<T>(shard: Shard, write: () => Promise<T>): Promise<T> {
    const before = this.#connection.primaryOf(shard.declared[0]);
    const result = await write();
    const node = this.#connection.primaryOf(shard.declared[0]);
    if (!node || node !== before) throw new RedisUnavailableError('the shard moved to another node during the write');
    await this.#nextWait(node, node.stream);
    return result;
  }

  #nextWait(node: Redis, socket: Redis['stream']): Promise<void> {
    const start = (): Promise<void> => {
      const state: Waits = {
        running: this.#wait(node, socket).finally(() => {
          if (!state.queued) this.#waits.delete(socket);
        }),
      };
      this.#waits.set(socket, state);
      return state.running;
    };
    const state = this.#waits.get(socket);
    return state ? (state.queued ??= state.running.then(start, start)) : start();
  }

  async #wait(node: Redis, socket: Redis['stream']): Promise<void> {
    const confirmed = await this.#connection.call(() => node.wait(this.#count, this.#timeoutMs));
    if (node.stream !== socket) throw new RedisUnavailableError('the connection broke before replicas had the spans');
    if (confirmed < this.#count) {
      throw new RedisUnavailableError(
        `${confirmed} of ${this.#count} replicas (waitForReplicas) had the spans after ${this.#timeoutMs} ms`,
      );
    }
  }
}
