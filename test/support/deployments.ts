// The servers and clients that the contract is checked on, and what its tests share.
import { Redis, type Cluster } from 'ioredis';
import { Redis as Redis5, Cluster as Cluster5 } from 'ioredis5';
import { afterAll, afterEach, beforeAll, expect } from 'vitest';
import { SpansBuffer, type ClaimOptions, type Segment, type Span, type SpansBufferOptions } from '../../src/index.js';
import { startCluster } from './cluster.js';
import { startRedis } from '../../scripts/redis.js';

interface Deployment {
  name: string;
  start(): Promise<{ client: Redis | Cluster; ports: number[]; stop(): Promise<void> }>;
}

function single(name: string, connect: (url: string) => unknown): Deployment {
  return {
    name,
    async start() {
      const server = await startRedis();
      return { client: connect(server.url) as Redis, ports: [server.port], stop: () => server.stop() };
    },
  };
}

function cluster(name: string, connect: (cluster: Awaited<ReturnType<typeof startCluster>>) => unknown): Deployment {
  return {
    name,
    async start() {
      const started = await startCluster();
      const ports = started.servers.map(({ port }) => port);
      return { client: connect(started) as Cluster, ports, stop: () => started.stop() };
    },
  };
}

export const SINGLE = single('one Redis', (url) => new Redis(url, { protocol: 3 }));
export const CLUSTER = cluster('a Cluster', (started) => started.connect());
/** `npm run test:quick` checks the contract on one Redis alone. */
const IS_QUICK = process.env.MODE === 'quick';

export const DEPLOYMENTS = IS_QUICK ? [SINGLE] : [SINGLE, CLUSTER];
export const OTHER_CLIENTS = IS_QUICK
  ? []
  : [
      single('RESP2 with a keyPrefix', (url) => new Redis(url, { protocol: 2, keyPrefix: 'app:' })),
      single('RESP3 with auto-pipelining', (url) => new Redis(url, { protocol: 3, enableAutoPipelining: true })),
      single('ioredis 5', (url) => new Redis5(url)),
      cluster(
        'a Cluster through ioredis 5 with a keyPrefix',
        ({ nodes }) => new Cluster5(nodes, { keyPrefix: 'app:' }),
      ),
    ];

/** Starts a deployment for the enclosing suite. After each test, every key must have an expiry. */
export function useDeployment(deployment: Deployment) {
  let started: Awaited<ReturnType<Deployment['start']>>;
  let buffers: SpansBuffer[] = [];

  const rig = {
    /** A plain connection to each node. */
    nodes: [] as Redis[],
    warnings: [] as string[],
    get client() {
      return started.client;
    },
    buffer(options: Partial<SpansBufferOptions> = {}) {
      const buffer = new SpansBuffer({
        redis: started.client,
        onWarning: (text) => rig.warnings.push(text),
        ...options,
      });
      buffers.push(buffer);
      return buffer;
    },
    async keys(pattern = '*') {
      const found = rig.nodes.map(async (node) => (await node.keys(pattern)).map((key) => ({ node, key })));
      return (await Promise.all(found)).flat();
    },
    /** The keys that belong to a trace or a segment. */
    async traceKeys() {
      return (await rig.keys())
        .map(({ key }) => key)
        .filter((key) => /\}:(trace:|open:|claimed:|gathered$|forks$)/.test(key));
    },
    async reset() {
      await Promise.all(buffers.map((buffer) => buffer.close()));
      buffers = [];
      rig.warnings = [];
      const lives = await Promise.all((await rig.keys()).map(async ({ node, key }) => [key, await node.pttl(key)]));
      await Promise.all(rig.nodes.map((node) => node.flushall()));
      expect(lives.filter(([, life]) => life === -1)).toEqual([]);
    },
  };

  beforeAll(async () => {
    started = await deployment.start();
    rig.nodes = started.ports.map((port) => new Redis(port, '127.0.0.1'));
  });
  afterEach(() => rig.reset());
  afterAll(async () => {
    for (const client of [...rig.nodes, started.client]) client.disconnect();
    await started.stop();
  });
  return rig;
}

/** A span of trace "t" in project 1. */
export function span(spanId: string, parentSpanId: string | null = null, rest: Partial<Span> = {}): Span {
  return { projectId: 1, traceId: 't', spanId, parentSpanId, endTimestampPrecise: 1, payload: `<${spanId}>`, ...rest };
}

/** Flushes until nothing is due, by default everything, and returns the segments by id. */
export async function drain(buffer: SpansBuffer, options: ClaimOptions = { force: true }) {
  const segments: Segment[] = [];
  while ((await buffer.flushSegments((segment) => void segments.push(segment), options)).delivered > 0);
  return segments.sort((a, b) => (a.segmentId < b.segmentId ? -1 : 1));
}

export function idsOf({ spans }: Pick<Segment, 'spans'>) {
  return spans.map(({ spanId }) => spanId);
}

/** Span ids by segment id. */
export function outline(segments: Segment[]) {
  expect(new Set(segments.map(({ segmentId }) => segmentId)).size).toBe(segments.length);
  return Object.fromEntries(segments.map((segment) => [segment.segmentId, idsOf(segment)]));
}

export function permutations<T>(items: T[]): T[][] {
  if (items.length < 2) return [items];
  return items.flatMap((item, i) => permutations(items.toSpliced(i, 1)).map((rest) => [item, ...rest]));
}

/** Returns the counts, having checked that every accepted span is accounted for. */
export async function balancedCounts(buffer: SpansBuffer) {
  const { spans } = await buffer.stats();
  const { buffered, delivered, evicted, expired, corrupt, deadLettered } = spans;
  expect(buffered + delivered + evicted + expired + corrupt + deadLettered).toBe(spans.accepted);
  return spans;
}
