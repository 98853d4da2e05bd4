import type { Drop, DropReason, PolicyCounts, SpanCounts } from '../types.js';
import type { Connection, ScriptName } from './client/connection.js';
import type { Argument } from './client/resp.js';
import { Replicas } from './client/replicas.js';
import { Keys, type Shard } from './prefix/keys.js';
import { msgpack } from './encoding/msgpack.js';
import { parseName } from './encoding/names.js';
import { FORMAT } from './encoding/format.js';

/** The options that scripts enforce. */
export interface Limits {
  maxSegmentSpans: number;
  maxSegmentBytes: number;
  rootTimeoutMs: number;
  timeoutMs: number;
  maxSegmentAgeMs: number;
  leaseMs: number;
  lateSpanWindowMs: number;
  maxRedirectDepth: number;
  ttlMs: number;
  onOverflow: 'evict' | 'split';
}

export interface StoreOptions extends Limits {
  keyPrefix: string;
  shards: number;
  groupBy: 'segment' | 'trace';
  commandTimeoutMs: number;
  waitForReplicas: number;
}

/** What one call counted under verdicts. `lateMs` is absent where the verdict does not tell. */
export interface SampledChanges {
  policies: PolicyCounts[];
  late: { spans: number; isWanted: boolean; lateMs: number | undefined }[];
}

/** Hears what this process's script calls did. */
export interface StoreObserver {
  onCall(script: ScriptName, durationMs: number): void;
  onCounts(changes: Partial<SpanCounts>): void;
  onDrop(drop: Drop): void;
  onSampled(changes: SampledChanges): void;
}

type Reply<T> = [result: T, changes?: Partial<SpanCounts>, drops?: [string | false, DropReason, number][]];

/** One prefix in one Redis, and the way to run a script on it. */
export class Store {
  readonly keys: Keys;
  /** Given `waitForReplicas`. */
  readonly replicas: Replicas | undefined;
  /** Where this process judges traces, if it does: ahead of its claims, or in their callbacks. */
  sampling: 'ahead' | 'in-callback' | undefined;
  readonly #settings: Buffer;

  constructor(
    readonly connection: Connection,
    readonly options: StoreOptions,
    readonly observer: StoreObserver,
  ) {
    this.keys = new Keys(options.keyPrefix, options.shards);
    // One WAIT ends soon enough for the next, queued behind it, to end within a command's time.
    const waitMs = Math.ceil(options.commandTimeoutMs / 3);
    if (options.waitForReplicas > 0) this.replicas = new Replicas(connection, options.waitForReplicas, waitMs);
    this.#settings = Buffer.concat(settingsOf(options).map((value) => Buffer.from(msgpack.pack(value))));
  }

  /** For a script that answers with bytes beside its MessagePack. */
  async runForBytes<T>(script: ScriptName, shard: Shard, request: object): Promise<[T, Buffer, ...Buffer[]]> {
    const [reply, ...bytes] = await this.#send<[Buffer, Buffer, ...Buffer[]]>(script, shard.declared, request, []);
    return [this.#read(reply), ...bytes];
  }

  async run<T>(
    script: ScriptName,
    on: Shard | string | readonly string[],
    request: object = {},
    ...blobs: Argument[]
  ): Promise<T> {
    const keys = typeof on === 'string' ? [on] : 'declared' in on ? on.declared : on;
    return this.#read(await this.#send<Buffer>(script, keys, request, blobs));
  }

  async #send<T>(script: ScriptName, keys: readonly string[], request: object, blobs: Argument[]): Promise<T> {
    const args = [Buffer.concat([msgpack.pack(request), this.#settings]), ...blobs];
    const startedAt = performance.now();
    const reply = await this.connection.runScript(script, keys, args);
    this.observer.onCall(script, performance.now() - startedAt);
    return reply as T;
  }

  #read<T>(reply: Buffer): T {
    const [result, changes, drops = []] = msgpack.unpack(reply) as Reply<T>;
    if (changes) this.observer.onCounts(changes);
    for (const [ref, reason, count] of drops) {
      this.observer.onDrop({ projectId: (ref && parseName(ref).projectId) || null, reason, count });
    }
    return result;
  }
}

/** In the order in which lua/lib/shard.lua reads them. */
function settingsOf(limits: Limits): (number | boolean)[] {
  const { maxSegmentSpans, maxSegmentBytes, rootTimeoutMs, timeoutMs, maxSegmentAgeMs } = limits;
  const { leaseMs, lateSpanWindowMs, maxRedirectDepth, ttlMs } = limits;
  // Key expiry comes in steps of one margin after the scripts' own: sets, then trace hashes, then the shard.
  const marginMs = Math.max(ttlMs, leaseMs, 60_000);
  const shardLifeMs = maxSegmentAgeMs + ttlMs + lateSpanWindowMs + 4 * marginMs;
  const timeouts = [rootTimeoutMs, timeoutMs, maxSegmentAgeMs, leaseMs, lateSpanWindowMs];
  const splits = limits.onOverflow === 'split';
  return [
    FORMAT,
    shardLifeMs,
    marginMs,
    maxSegmentSpans,
    maxSegmentBytes,
    ...timeouts,
    maxRedirectDepth,
    ttlMs,
    splits,
  ];
}
