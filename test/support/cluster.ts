import { Cluster, type ClusterOptions } from 'ioredis';
import {
  crashAheadOfReplicas,
  isPrimary,
  parseInfo,
  PROMPT_REPLICATION,
  send,
  until,
  untilReplicating,
} from './redis-admin.js';
import { startRedisProcess, type RedisServer } from '../../scripts/redis.js';

const PRIMARIES = 3;
const SLOTS = 16_384;

type SlotRange = [first: number, last: number, ...nodes: [host: string, port: number][]];

export interface SlotMove {
  /** Migrates up to `count` keys, and returns how many went. */
  moveKeys(count: number): Promise<number>;
  /** Migrates the rest, and gives the slot to its new owner. */
  finish(): Promise<void>;
}

/** Starts three primaries on loopback, each with `replicas` replicas. */
export async function startCluster({ replicas = 0, args = [] as string[] } = {}): Promise<TestCluster> {
  const cluster = new TestCluster();
  try {
    await cluster.form(replicas, args);
    return cluster;
  } catch (error) {
    await cluster.stop();
    throw error;
  }
}

export class TestCluster {
  readonly servers: RedisServer[] = [];
  readonly #clients: Cluster[] = [];

  /** The first argument of ioredis's `Cluster`. */
  get nodes() {
    return this.servers.map(({ host, port }) => ({ host, port }));
  }

  /** A client that `stop` disconnects. */
  connect(options?: ClusterOptions) {
    const client = new Cluster(this.nodes, options);
    this.#clients.push(client);
    return client;
  }

  async stop() {
    for (const client of this.#clients) client.disconnect();
    await Promise.all(this.servers.map((server) => server.stop()));
  }

  async form(replicas: number, args: string[]) {
    for (let i = 0; i < PRIMARIES * (1 + replicas); i++) {
      this.servers.push(
        await startRedisProcess({ args: ['--cluster-enabled', 'yes', ...PROMPT_REPLICATION, ...args] }),
      );
    }
    for (const [i, server] of this.servers.entries()) {
      await send(server, 'CLUSTER', 'SET-CONFIG-EPOCH', i + 1);
      if (i < PRIMARIES) await send(server, 'CLUSTER', 'ADDSLOTS', ...slotsOf(i));
      for (const other of this.servers.slice(0, i)) await send(server, 'CLUSTER', 'MEET', other.host, other.port);
    }
    const pairs = this.servers.slice(PRIMARIES).map((replica, i) => [replica, this.servers[i % PRIMARIES]!] as const);
    for (const [replica, primary] of pairs) {
      const id = await idOf(primary);
      await until('a replica knows its primary', () => send(replica, 'CLUSTER', 'REPLICATE', id));
    }
    for (const [replica, primary] of pairs) await untilReplicating(replica, primary);
    await this.untilSettled();
  }

  async primaries() {
    const ranges = await this.#ranges();
    return this.servers.filter(({ port }) => ranges.some((range) => range[2]![1] === port));
  }

  async ownerOf(slot: number) {
    const range = (await this.#ranges()).find(([first, last]) => first <= slot && slot <= last)!;
    return this.servers.find(({ port }) => port === range[2]![1])!;
  }

  async slotOf(key: string) {
    return send<number>(this.#running()[0]!, 'CLUSTER', 'KEYSLOT', key);
  }

  /** Kills `primary`, promotes the replica with most of its writes, and returns that once the old primary follows it. */
  async failover(primary: RedisServer, whileUnreplicated?: () => Promise<unknown>) {
    const replicas = await this.#replicasOf(primary);
    if (replicas.length === 0) throw new Error(`Port ${primary.port} has no replica. Start the Cluster with one.`);
    await crashAheadOfReplicas(primary, replicas, whileUnreplicated);

    const offsets = await Promise.all(replicas.map(async (replica) => (await send<number[]>(replica, 'ROLE'))[4]!));
    const heir = replicas[offsets.indexOf(Math.max(...offsets))]!;
    // An election would do the same, but a node can stand in one only once a minute.
    await send(heir, 'CLUSTER', 'FAILOVER', 'TAKEOVER');
    await until('the replica is promoted', () => isPrimary(heir));

    await primary.restart();
    await untilReplicating(primary, heir);
    await this.untilSettled();
    return heir;
  }

  /** Marks a slot as migrating to `target`, by default to any other primary. No key moves until the caller says so. */
  async beginSlotMove(slot: number, target?: RedisServer): Promise<SlotMove> {
    const [source, primaries] = await Promise.all([this.ownerOf(slot), this.primaries()]);
    const to = target ?? primaries.find((primary) => primary !== source)!;
    const [sourceId, targetId] = await Promise.all([idOf(source), idOf(to)]);
    await send(to, 'CLUSTER', 'SETSLOT', slot, 'IMPORTING', sourceId);
    await send(source, 'CLUSTER', 'SETSLOT', slot, 'MIGRATING', targetId);

    const moveKeys = async (count: number) => {
      const keys = await send<string[]>(source, 'CLUSTER', 'GETKEYSINSLOT', slot, count);
      if (keys.length > 0) await send(source, 'MIGRATE', to.host, to.port, '', 0, 30_000, 'KEYS', ...keys);
      return keys.length;
    };
    const finish = async () => {
      while ((await moveKeys(500)) > 0);
      for (const primary of new Set([to, source, ...primaries])) {
        await send(primary, 'CLUSTER', 'SETSLOT', slot, 'NODE', targetId);
      }
      await this.untilSettled();
    };
    return { moveKeys, finish };
  }

  /** Waits until every running node serves, and all agree on each node's role and slots. */
  async untilSettled() {
    await until('the Cluster settles', async () => {
      const views = await Promise.all(this.#running().map(viewOf));
      return views.every((view) => view !== undefined && view === views[0]);
    });
  }

  #running() {
    return this.servers.filter((server) => server.pid !== undefined);
  }

  #ranges() {
    return send<SlotRange[]>(this.#running()[0]!, 'CLUSTER', 'SLOTS');
  }

  async #replicasOf(primary: RedisServer) {
    const running = this.#running();
    const roles = await Promise.all(running.map((server) => send<unknown[]>(server, 'ROLE')));
    return running.filter((_, i) => roles[i]![0] === 'slave' && roles[i]![2] === primary.port);
  }
}

function slotsOf(primary: number) {
  const [first, end] = [primary, primary + 1].map((i) => Math.round((i * SLOTS) / PRIMARIES)) as [number, number];
  return Array.from({ length: end - first }, (_, i) => first + i);
}

function idOf(server: RedisServer) {
  return send(server, 'CLUSTER', 'MYID');
}

/** Each node's id, primary and slots as `server` sees them; undefined while it does not serve. */
async function viewOf(server: RedisServer) {
  if (parseInfo(await send(server, 'CLUSTER', 'INFO')).cluster_state !== 'ok') return undefined;
  const nodes = (await send(server, 'CLUSTER', 'NODES')).trim().split('\n');
  return nodes
    .map((line) => line.split(' ').filter((_, column) => column === 0 || column === 3 || column >= 8))
    .sort()
    .join('\n');
}
