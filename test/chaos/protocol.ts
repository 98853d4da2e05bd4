// What the run and its processes say to each other.
import { Cluster, Redis } from 'ioredis';
import type { Segment, Span } from '../../src/types.js';
import type { Address } from '../support/redis-admin.js';

export const LEASE_MS = 1000;
/** Enough for each node of the Cluster. More would spend the run's time on small calls. */
export const SHARDS = 4;
export const MAX_SEGMENT_SPANS = 200;
export const CONCURRENCY = 16;
export const MAX_ATTEMPTS = 4;
export const SLOW_CALLBACK_MS = 15;
/** A segment of this project kills the flusher that runs it. */
export const POISON_PROJECT = 'poison';

/** The gateways keep their spans apart from the writers' and flushers', in the same Redis. */
export const GATEWAY_PREFIX = 'sampled';
/** After this long without a new span, a gateway's trace is due. */
export const QUIET_MS = 300;
export const SLOW_TRACE_MS = 5000;

export const ROLES = ['writer', 'flusher', 'gateway'] as const;
export type Role = (typeof ROLES)[number];

export const SABOTAGES = [
  'ack-before-callback',
  'skip-freeze',
  'skip-wait',
  'skip-trials',
  'skip-hand-back',
  'skip-reconnect',
  'skip-merge',
] as const;
export type Sabotage = (typeof SABOTAGES)[number];

type NatMap = Record<string, Address>;

/** The buffer gets an `address` as a URL, and the others as a client. */
export type Connection =
  | { server: Address }
  | { address: Address }
  | { name: string; sentinels: Address[]; natMap?: NatMap }
  | { nodes: Address[]; natMap?: NatMap };

export interface WorkerSettings {
  role: Role;
  connection: Connection;
  options: { waitForReplicas: number; lateSpanWindowMs: number };
  sabotage: Sabotage | undefined;
  backEndUrl: string;
}

/** Each of these is a round trip to Redis. `wait` is the wait for replicas, and the last two are the judge's. */
export type Call = 'ingest' | 'wait' | 'claim' | 'read' | 'renew' | 'release' | 'acknowledge' | 'evidence' | 'settle';

export type Step =
  `${Call}:${'unsent' | 'sent' | 'answered'}` | 'ingest:resolved' | 'callback:started' | 'callback:stored';

/** Springs when the process reaches `step`, after letting it pass `skip` times. */
export interface Trap {
  action: 'kill' | 'pause' | 'cut';
  step: Step;
  skip: number;
}

/** Every callback hangs, or blocks briefly; or the next one blocks for longer than a lease. */
export type SinkFault = 'hang' | 'slow' | 'block';

/** Concurrent calls of `processSpans`. */
export type Batch = { now: number; spans: Span[] }[];

export type Order =
  | { type: 'write'; batch: Batch }
  | { type: 'clock'; now: number }
  | { type: 'stored'; id: number; ok: boolean }
  | { type: 'spoil'; fault: SinkFault | undefined }
  | { type: 'arm'; trap: Trap | undefined };

export type Notice =
  | { type: 'ready'; url?: string }
  | { type: 'written' }
  | { type: 'store' | 'deadLetter'; id: number; segment: Segment }
  | { type: 'error'; code: string; message: string };

export function bufferOptionsOf({ connection, options, sabotage }: WorkerSettings) {
  const address = 'address' in connection && sabotage !== 'skip-reconnect' && connection.address;
  return {
    redis: address ? `redis://${address.host}:${address.port}` : connect(connection),
    shards: SHARDS,
    leaseMs: LEASE_MS,
    maxSegmentSpans: MAX_SEGMENT_SPANS,
    commandTimeoutMs: 2000,
    // Leaves it to Redis to refuse a batch, possibly in the middle.
    maxMemoryRatio: 1,
    ...options,
  };
}

/** A client with ioredis's defaults. */
export function connect(connection: Connection) {
  const client =
    'nodes' in connection
      ? new Cluster(connection.nodes, { natMap: connection.natMap })
      : new Redis(
          'server' in connection ? connection.server : 'address' in connection ? connection.address : connection,
        );
  // The buffer's calls report the same failures.
  client.on('error', () => {});
  return client;
}
