import { startCluster, type TestCluster } from '../support/cluster.js';
import { PROMPT_REPLICATION, send, untilReplicating } from '../support/redis-admin.js';
import { startRedisProcess, type RedisServer } from '../../scripts/redis.js';
import { startSentinel } from '../support/sentinel.js';
import type { Connection } from './protocol.js';

export const TOPOLOGY_NAMES = ['single', 'sentinel', 'cluster', 'address'] as const;
export type TopologyName = (typeof TOPOLOGY_NAMES)[number];

/** Soon enough to wait for, and a replica that was cut off for a while may still be elected. */
const PROMPT_ELECTIONS = ['--cluster-node-timeout', '3000', '--cluster-replica-validity-factor', '0'];

export interface Topology {
  /** Leads straight to the present primaries. */
  readonly connection: Connection;
  /** The nodes that hold data. */
  servers: RedisServer[];
  /** Each primary has one replica or none, so the replica that a write waited for is the one that is promoted. */
  replicas: number;
  cluster?: TestCluster;
  primaries(): Promise<RedisServer[]>;
  failover?(primary: RedisServer, whileUnreplicated: () => Promise<unknown>): Promise<unknown>;
  /** Promotes the replica, lets `moveAddress` lead clients to it, and has the old primary follow it. */
  swap?(moveAddress: (heir: RedisServer) => void): Promise<void>;
  stop(): Promise<void>;
}

export const TOPOLOGIES: Record<TopologyName, () => Promise<Topology>> = {
  async single() {
    const durable = ['--appendonly', 'yes', '--appendfsync', 'always', '--auto-aof-rewrite-min-size', '8mb'];
    const server = await startRedisProcess({ args: durable });
    return {
      connection: { server: { host: server.host, port: server.port } },
      servers: [server],
      replicas: 0,
      primaries: async () => [server],
      stop: () => server.stop(),
    };
  },

  async sentinel() {
    const group = await startSentinel({ downAfterMs: 1500 });
    return {
      connection: group.options,
      servers: group.servers,
      replicas: 1,
      primaries: async () => [await group.primary()],
      failover: (_primary, whileUnreplicated) => group.failover(whileUnreplicated),
      stop: () => group.stop(),
    };
  },

  async cluster() {
    const cluster = await startCluster({ replicas: 1, args: PROMPT_ELECTIONS });
    return {
      connection: { nodes: cluster.nodes },
      servers: cluster.servers,
      replicas: 1,
      cluster,
      primaries: () => cluster.primaries(),
      failover: (primary, whileUnreplicated) => cluster.failover(primary, whileUnreplicated),
      stop: () => cluster.stop(),
    };
  },

  /** A primary and its replica behind one address, as a managed Redis has them. */
  async address() {
    let primary = await startRedisProcess({ args: PROMPT_REPLICATION });
    let replica = await startRedisProcess({ args: PROMPT_REPLICATION });
    const follow = async () => {
      await send(replica, 'REPLICAOF', primary.host, primary.port);
      await untilReplicating(replica, primary);
    };
    await follow();
    return {
      get connection() {
        return { address: { host: primary.host, port: primary.port } };
      },
      servers: [primary, replica],
      replicas: 1,
      primaries: async () => [primary],
      async swap(moveAddress) {
        [primary, replica] = [replica, primary];
        await send(primary, 'REPLICAOF', 'NO', 'ONE');
        moveAddress(primary);
        await follow();
      },
      stop: async () => void (await Promise.all([primary.stop(), replica.stop()])),
    };
  },
};
