import type { Cluster } from 'ioredis';
import { InvalidOptionError } from '../errors.js';
import { keyPrefixOf, type Client } from '../store/client/connection.js';
import { MAX_SHARDS } from '../store/prefix/layout.js';
import type { Reporter } from '../types.js';
import { checkFunction, checkInteger, checkLimit, checkObject, checkOptionalFunction } from './checks.js';
import { describe, MAX_TIMER_MS } from './checks.js';

/** An ioredis `Redis` or `Cluster`. Only its shape is named, so that one from another copy of ioredis fits. */
export interface RedisClient {
  readonly isCluster: boolean;
  readonly status: string;
  callBuffer(...args: never[]): unknown;
}

export interface Settings {
  /** Buffers with different prefixes never meet. */
  keyPrefix: string;
  /** Fixed for a prefix while it holds data. */
  shards: number;
  /** The cap on a segment's spans. */
  maxSegmentSpans: number;
  /** The cap on a segment's payload bytes before compression. */
  maxSegmentBytes: number;
  /** A span with a larger payload is rejected. */
  maxSpanBytes: number;
  /** Quiet time before a segment with a root is due. */
  rootTimeoutMs: number;
  /** Quiet time before a segment without one is due. */
  timeoutMs: number;
  /** A segment that never goes quiet is due this long after its first span. */
  maxSegmentAgeMs: number;
  /** How long a claim lasts unless renewed. */
  leaseMs: number;
  /** How long span ids are remembered after an acknowledgement. */
  lateSpanWindowMs: number;
  /** How many claimed segments one lookup follows upward. */
  maxRedirectDepth: number;
  /** How long undelivered spans are kept before they count as expired. */
  ttlMs: number;
  /** How long a Redis command may take, connecting included. */
  commandTimeoutMs: number;
  /** Spans are refused while a node uses more than this share of its `maxmemory`. */
  maxMemoryRatio: number;
  /** Spans are refused while more segments than this are due or claimed. */
  maxBacklogSegments: number;
  /** How many replicas must hold a batch before `processSpans` resolves. */
  waitForReplicas: number;
  /** How payloads are stored. `dictionary` is the smallest, and keeps a sample of payloads in Redis for a while. */
  compression: 'dictionary' | 'zstd' | 'none';
  /** What a segment does at a cap: lose the spans that ended first, or fall due and go on in continuations. */
  onOverflow: 'evict' | 'split';
  /** What a callback gets: one service's part of a trace, or the spans of a trace from all projects. */
  groupBy: 'segment' | 'trace';
  /** What makes a span a duplicate of one that Redis holds: the same id, or the same id and payload. */
  dedupeBy: 'id' | 'payload';
}

export type SpansBufferOptions = { [Name in keyof Settings]?: Settings[Name] | undefined } & {
  /** A client that stays the caller's to close, or a URL to connect to. */
  redis: RedisClient | string;
  reporter?: Reporter | undefined;
  /** Hears of risky settings, and of failures that have no `onError`. Defaults to `process.emitWarning`. */
  onWarning?: ((message: string) => void) | undefined;
};

const MIB = 1024 * 1024;
const TEN_YEARS_MS = 10 * 365 * 86_400_000;

export const DEFAULTS: Readonly<Settings> = Object.freeze({
  keyPrefix: 'spans',
  shards: 16,
  maxSegmentSpans: 1000,
  maxSegmentBytes: 10 * MIB,
  maxSpanBytes: MIB,
  rootTimeoutMs: 10_000,
  timeoutMs: 60_000,
  maxSegmentAgeMs: 600_000,
  leaseMs: 30_000,
  lateSpanWindowMs: 0,
  maxRedirectDepth: 1000,
  ttlMs: 3_600_000,
  commandTimeoutMs: 10_000,
  maxMemoryRatio: 0.9,
  maxBacklogSegments: Infinity,
  waitForReplicas: 0,
  compression: 'dictionary',
  onOverflow: 'evict',
  groupBy: 'segment',
  dedupeBy: 'id',
});

export const CHOICES = {
  compression: ['dictionary', 'zstd', 'none'],
  onOverflow: ['evict', 'split'],
  groupBy: ['segment', 'trace'],
  dedupeBy: ['id', 'payload'],
} as const satisfies { [Name in keyof Settings]?: readonly Settings[Name][] };

type Check = (name: string, value: unknown) => unknown;

function between(min: number, max?: number): Check {
  return (name, value) => checkInteger(name, value, min, max);
}

function oneOf(choices: readonly string[]): Check {
  return (name, value) => {
    if (choices.includes(value as string)) return;
    throw new InvalidOptionError(name, `must be one of ${choices.join(', ')}, but is ${describe(value)}.`);
  };
}

const CHECKS: Record<keyof Settings, Check> = {
  keyPrefix(name, value) {
    if (typeof value === 'string' && value !== '' && value.isWellFormed()) return;
    throw new InvalidOptionError(name, `must be text that is not empty, but is ${describe(value)}.`);
  },
  shards: between(1, MAX_SHARDS),
  // A node's record counts spans and bytes in 32 bits.
  maxSegmentSpans: between(1, 2 ** 31),
  maxSegmentBytes: between(1, 2 ** 31),
  maxSpanBytes: between(1, 256 * MIB),
  rootTimeoutMs: between(0, TEN_YEARS_MS),
  timeoutMs: between(0, TEN_YEARS_MS),
  maxSegmentAgeMs: between(0, TEN_YEARS_MS),
  leaseMs: between(1, MAX_TIMER_MS),
  lateSpanWindowMs: between(0, TEN_YEARS_MS),
  maxRedirectDepth: between(1),
  ttlMs: between(1, TEN_YEARS_MS),
  commandTimeoutMs: between(1, MAX_TIMER_MS),
  maxMemoryRatio(name, value) {
    if (typeof value === 'number' && value > 0 && value <= 1) return;
    throw new InvalidOptionError(name, `must be above 0 and at most 1, but is ${describe(value)}.`);
  },
  maxBacklogSegments: (name, value) => checkLimit(name, value, 0),
  waitForReplicas: between(0, 1000),
  compression: oneOf(CHOICES.compression),
  onOverflow: oneOf(CHOICES.onOverflow),
  groupBy: oneOf(CHOICES.groupBy),
  dedupeBy: oneOf(CHOICES.dedupeBy),
};

export function resolveSettings(options: SpansBufferOptions): Readonly<Settings> {
  checkObject('options', options);
  const { redis, reporter, onWarning, ...given } = options;
  checkRedis(redis);
  checkOptionalFunction('onWarning', onWarning);
  if (reporter !== undefined) {
    checkObject('reporter', reporter);
    for (const method of ['trace', 'captureError']) checkFunction(`reporter.${method}`, Reflect.get(reporter, method));
  }

  const settings = { ...DEFAULTS };
  for (const [name, value] of Object.entries(given)) {
    if (!Object.hasOwn(CHECKS, name)) throw new InvalidOptionError(name, 'is not an option of SpansBuffer.');
    if (value === undefined) continue;
    CHECKS[name as keyof Settings](name, value);
    Object.assign(settings, { [name]: value });
  }
  return Object.freeze(settings);
}

function checkRedis(redis: RedisClient | string): void {
  // A URL is checked as it is read.
  if (typeof redis === 'string') return;
  if (typeof redis?.callBuffer !== 'function') {
    throw new InvalidOptionError('redis', `must be an ioredis Redis or Cluster, or a URL, but is ${describe(redis)}.`);
  }
  if (!redis.isCluster) return;
  if (((redis as Cluster).options.scaleReads ?? 'master') !== 'master') {
    throw new InvalidOptionError(
      'redis',
      'must not set scaleReads: a replica that lags would return part of a segment.',
    );
  }
  if (/^[^{]*\{\}/.test(keyPrefixOf(redis as Client))) {
    throw new InvalidOptionError('redis', 'must not have "{}" in its keyPrefix, which turns hash tags off.');
  }
}
