import type { Cluster, Redis } from 'ioredis';
import { messageOf } from '../../errors.js';
import { describeTlsFailure } from '../../tls.js';
import { isLasting } from './redis-errors.js';
import { tryConnecting } from './try-connecting.js';
import { openClient } from './open-client.js';
import { afterReading, type Timer } from './timer.js';
import { TLS_ADVICE, type TlsFor, tlsOf } from './tls.js';
import { parseRedisUrl, type RedisUrl } from './url.js';

/** An address that has not moved yet is tried no more often than this. */
const RECONNECT_EVERY_MS = 500;
const ASK_EVERY_MS = 1000;

/** A client that the buffer opened from a URL. It finds the primary again by itself, and knows why it cannot. */
export class OwnClient {
  readonly client: Redis | Cluster;
  readonly #url: RedisUrl;
  readonly #tls: TlsFor | undefined;
  readonly #timeoutMs: number;
  readonly #connectTimeoutMs: number;
  readonly #onRefused: (error: Error) => void;
  readonly #closed = new AbortController();
  #problem: Error | undefined;
  #watch: Timer | undefined;
  #leftReplicaAt = -Infinity;
  #askAgainAt = 0;
  #isUnreachable = false;

  /** `onRefused` hears of a failure to connect that waiting will not mend, such as a wrong password or certificate. */
  constructor(text: string, timeoutMs: number, onRefused: (error: Error) => void) {
    this.#url = parseRedisUrl(text);
    this.#tls = tlsOf(this.#url);
    this.#timeoutMs = timeoutMs;
    this.#connectTimeoutMs = Math.min(Math.max(timeoutMs, 1000), 10_000);
    this.#onRefused = onRefused;
    this.client = openClient(text, this.#url, this.#tls, this.#connectTimeoutMs);
    this.client.on('error', (error: Error & { lastNodeError?: Error }) => this.#onError(error.lastNodeError ?? error));
    this.client.on('ready', () => {
      this.#problem = undefined;
      this.#isUnreachable = false;
    });
  }

  /** Why the client is not connected, if that is known. */
  get problem(): Error | undefined {
    return this.#problem;
  }

  /**
   * Drops the socket on which a replica refused a write, since the address may lead to the primary by now. Returns
   * whether a command that is sent next goes to a new one.
   */
  leaveReplica(): boolean {
    if (this.client.isCluster || this.#closed.signal.aborted) return false;
    const { stream } = this.client as Redis;
    if (stream.destroyed) return true;
    if (performance.now() - this.#leftReplicaAt < RECONNECT_EVERY_MS) return false;
    this.#leftReplicaAt = performance.now();
    stream.destroy();
    return true;
  }

  /**
   * Asks each node for a sign of life, and drops the sockets that carry no byte in half a command's time. A host that
   * is gone sends no reset. A busy one sends other replies meanwhile, and a WAIT ends within a third of that time.
   */
  dropIfSilent(): void {
    if (this.#watch || this.#closed.signal.aborted) return;
    const nodes = this.client.isCluster ? (this.client as Cluster).nodes() : [this.client as Redis];
    const connected = nodes.filter(({ status }) => status === 'ready' || status === 'connect');
    if (connected.length === 0) return;
    const sockets = connected.map(({ stream }) => ({ stream, bytesRead: stream.bytesRead }));
    for (const node of connected) if (node.status === 'ready') node.ping().catch(() => {});
    this.#watch = afterReading(this.#timeoutMs / 2, () => {
      this.#watch = undefined;
      for (const { stream, bytesRead } of sockets) if (stream.bytesRead === bytesRead) stream.destroy();
    });
  }

  close(): void {
    this.#closed.abort();
    this.#watch?.clear();
    this.client.disconnect();
  }

  #onError(error: Error & { command?: { name: string } }): void {
    if (error.command?.name === 'select') return this.#onSelectFailed(error);
    if (this.#url.kind === 'single' || isLasting(error)) return this.#record(error);
    // Of a Cluster's nodes and of Sentinels, ioredis says only that they closed the connection.
    if (!this.#isUnreachable) this.#record(error);
    if (performance.now() >= this.#askAgainAt) void this.#askEachAddress();
  }

  /** ioredis would carry on, in database 0. */
  #onSelectFailed(error: Error): void {
    // The login has failed, which has an error of its own.
    if (error.message.startsWith('NOAUTH')) return;
    const { stream, options } = this.client as Redis;
    stream.destroy();
    error.message += `. Database ${options.db} cannot be selected. Without one in the URL, database 0 is used.`;
    this.#record(error);
  }

  async #askEachAddress(): Promise<void> {
    if (this.#closed.signal.aborted) return;
    this.#askAgainAt = Infinity;
    let first: Error | undefined;
    for (const address of this.#url.addresses) {
      const error = await tryConnecting(
        address,
        this.#tls?.(address.host),
        this.#connectTimeoutMs,
        this.#closed.signal,
      );
      first = error && (first ?? error);
      if (!error) break;
    }
    this.#askAgainAt = performance.now() + ASK_EVERY_MS;
    this.#isUnreachable = first !== undefined && this.client.status !== 'ready';
    if (this.#isUnreachable) this.#record(first!);
  }

  #record(error: Error): void {
    const tlsFailure = describeTlsFailure(error, TLS_ADVICE);
    this.#problem = tlsFailure ? new Error(tlsFailure) : this.#withTlsHint(error);
    if (tlsFailure || isLasting(error)) this.#onRefused(this.#problem);
  }

  /** Where only one side speaks TLS, the other hangs up or waits for more. */
  #withTlsHint(error: Error): Error {
    const message = messageOf(error);
    if (!this.#tls) {
      if (!/ECONNRESET|closed the connection/.test(message)) return error;
      return new Error(`${message}. If the server needs TLS, use rediss://.`);
    }
    if (!/ETIMEDOUT|ECONNRESET|does not answer|before secure TLS/.test(message)) return error;
    return new Error(`${message}. If the server does not speak TLS on this port, use redis://.`);
  }
}
