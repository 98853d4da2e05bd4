import { createHash } from 'node:crypto';
import slotOf from 'cluster-key-slot';
import type { Cluster, Redis } from 'ioredis';
import type { SpansBufferError } from '../../errors.js';
import { adviceOnReplica, adviceOnTimeout, nodeOptionsOf } from './missing-options.js';
import { OwnClient } from './own-client.js';
import type { Argument } from './resp.js';
import { senderFor, type Call, type Send } from './sender.js';
import { afterReading } from './timer.js';
import { LUA } from '../lua.generated.js';
import { isFromReplica, isReply, toTypedError } from './redis-errors.js';

export type Client = Redis | Cluster;
export type ScriptName = keyof typeof LUA;
export type Command = [name: string, key: string, ...args: string[]];

/** Past this much, it pays to let Redis start while the rest is being compressed. */
const MOST_CORKED_BYTES = 16 * 1024;

/** The ioredis client, with a time limit and a typed error on every call. */
export class Connection {
  readonly #client: Client;
  readonly #own: OwnClient | undefined;
  readonly #timeoutMs: number;
  readonly #digests = new Map<ScriptName, string>();
  /** How to start each call that waits for the client to connect, and how to fail it. */
  readonly #waiting = new Map<() => void, (error: unknown) => void>();
  #sender: Send | undefined;
  #corked: Set<Redis['stream']> | undefined;

  constructor(redis: Client | string, timeoutMs: number) {
    this.#timeoutMs = timeoutMs;
    if (typeof redis === 'string') {
      this.#own = new OwnClient(redis, timeoutMs, (error) => this.#waiting.forEach((fail) => fail(error)));
      this.#client = this.#own.client;
    } else {
      this.#client = redis;
    }
  }

  get isCluster(): boolean {
    return this.#client.isCluster;
  }

  /**
   * Runs some commands once the client is connected, so that an outage does not pile them up in its queue. `work` is
   * run once more if a replica refused it.
   */
  call<T>(work: (client: Client, call: Call) => Promise<T>): Promise<T> {
    return new Promise<T>((resolve, reject) => {
      const call = { isOver: false };
      const succeed = (value: T): void => {
        call.isOver = true;
        timer.clear();
        resolve(value);
      };
      const fail = (error: unknown): void => {
        call.isOver = true;
        timer.clear();
        this.#stopWaiting(start);
        reject(this.#toTyped(error));
      };
      const tryElsewhere = (error: unknown): void => {
        if (!isFromReplica(error) || !this.#own?.leaveReplica() || call.isOver) fail(error);
        else work(this.#client, call).then(succeed, fail);
      };
      const start = (): void => void work(this.#client, call).then(succeed, tryElsewhere);

      // In two halves, so that an event loop that is blocked once uses up only one of them.
      let timer = afterReading(this.#timeoutMs / 2, () => {
        this.#own?.dropIfSilent();
        timer = afterReading(this.#timeoutMs / 2, () => {
          this.#own?.dropIfSilent();
          fail(this.#timeoutError());
        });
      });

      const { status } = this.#client;
      if (status === 'ready') start();
      else if (status === 'end') fail(new Error('the connection is closed'));
      else this.#startWhenReady(start, fail);
    });
  }

  runScript(name: ScriptName, keys: readonly string[], args: readonly Argument[]): Promise<Buffer> {
    const count = String(keys.length);
    if (this.#corked) this.#cork(this.#corked, keys[0]!);
    return this.call((_, call) =>
      this.#send(call, 'evalsha', [this.#digestOf(name), count, ...keys], args).catch((error: unknown) => {
        // A restart or a failover empties the script cache. EVAL fills it on the node that has these keys.
        if (!isReply(error) || !error.message.startsWith('NOSCRIPT')) throw error;
        return this.#send(call, 'eval', [LUA[name], count, ...keys], args);
      }),
    ) as Promise<Buffer>;
  }

  /** The scripts that `send` runs before it returns share their writes to the socket, which cost more than encoding. */
  together(send: () => void): void {
    const corked = (this.#corked = new Set<Redis['stream']>());
    try {
      send();
    } finally {
      this.#corked = undefined;
      for (const socket of corked) socket.uncork();
    }
  }

  /** Sends reads on one shard in one write. A key of the wrong type gives null; any other error fails them all. */
  read(commands: readonly Command[]): Promise<unknown[]> {
    if (commands.length === 0) return Promise.resolve([]);
    return this.call((_, call) => {
      // These are single commands, which each follow their own redirection while a slot's keys are on two nodes.
      const socket = this.primaryOf(commands[0]![1])?.stream;
      socket?.cork();
      const replies = commands.map((command) => this.#send(call, command[0], [command[1]], command.slice(2)));
      socket?.uncork();
      return Promise.all(replies).catch(() => Promise.all(replies.map((reply) => reply.catch(nullIfWrongType))));
    });
  }

  primaries(): Redis[] {
    return this.#client.isCluster ? (this.#client as Cluster).nodes('master') : [this.#client as Redis];
  }

  /** The node that a command on this key goes to now. */
  primaryOf(key: string): Redis | undefined {
    if (!this.#client.isCluster) return this.#client as Redis;
    const address = (this.#client as Cluster).slots[slotOf(keyPrefixOf(this.#client) + key)]?.[0];
    return this.primaries().find(({ options }) => `${options.host}:${options.port}` === address);
  }

  close(): void {
    this.#own?.close();
  }

  get #send(): Send {
    return (this.#sender ??= senderFor(this.#client));
  }

  #cork(corked: Set<Redis['stream']>, key: string): void {
    const socket = this.primaryOf(key)?.stream;
    if (!socket || (corked.has(socket) && socket.writableLength < MOST_CORKED_BYTES)) return;
    if (corked.has(socket)) socket.uncork();
    socket.cork();
    corked.add(socket);
  }

  #startWhenReady(start: () => void, fail: (error: unknown) => void): void {
    if (this.#waiting.size === 0) this.#client.once('ready', this.#startWaiting);
    this.#waiting.set(start, fail);
    // A failure reaches the client's error listeners, and the client goes on trying.
    if (this.#client.status === 'wait') this.#client.connect().catch(() => {});
  }

  #stopWaiting(start: () => void): void {
    if (this.#waiting.delete(start) && this.#waiting.size === 0) this.#client.off('ready', this.#startWaiting);
  }

  readonly #startWaiting = (): void => {
    const starts = [...this.#waiting.keys()];
    this.#waiting.clear();
    for (const start of starts) start();
  };

  #digestOf(name: ScriptName): string {
    let digest = this.#digests.get(name);
    if (!digest) this.#digests.set(name, (digest = createHash('sha1').update(LUA[name]).digest('hex')));
    return digest;
  }

  #timeoutError(): Error {
    const advice = this.#own ? '' : adviceOnTimeout(this.#client);
    return this.#own?.problem ?? new Error(`no answer within ${this.#timeoutMs} ms (commandTimeoutMs)${advice}`);
  }

  #toTyped(error: unknown): SpansBufferError {
    const { password, sentinelPassword } = nodeOptionsOf(this.#client);
    const passwords = [password, sentinelPassword].filter((text): text is string => typeof text === 'string' && !!text);
    return toTypedError(error, passwords, !this.#own && isFromReplica(error) ? adviceOnReplica(this.#client) : '');
  }
}

/** ioredis's own prefix, which it puts before every key. */
export function keyPrefixOf(client: Client): string {
  return (client.options as { keyPrefix?: string }).keyPrefix ?? '';
}

function nullIfWrongType(error: unknown): null {
  if (isReply(error) && error.message.startsWith('WRONGTYPE')) return null;
  throw error;
}
