import { Redis, type RedisOptions } from 'ioredis';
import { crashAheadOfReplicas, PROMPT_REPLICATION, send, until, untilReplicating } from './redis-admin.js';
import { startRedisProcess, type RedisServer } from '../../scripts/redis.js';

const NAME = 'spans';

/**
 * Starts a primary, one replica and one Sentinel on loopback. With a single replica, `WAIT 1` names the very server
 * that a failover promotes.
 */
export async function startSentinel({ args = [] as string[], downAfterMs = 1000 } = {}): Promise<TestSentinel> {
  const started: RedisServer[] = [];
  const start = async (options: { args: string[]; config?: string }) => {
    started.push(await startRedisProcess(options));
    return started.at(-1)!;
  };
  try {
    const primary = await start({ args: [...PROMPT_REPLICATION, ...args] });
    const replica = await start({ args: [...PROMPT_REPLICATION, ...args] });
    await follow(replica, primary);
    const config = [
      `sentinel monitor ${NAME} ${primary.host} ${primary.port} 1`,
      `sentinel down-after-milliseconds ${NAME} ${downAfterMs}`,
      `sentinel failover-timeout ${NAME} ${3 * downAfterMs}`,
    ].join('\n');
    const group = new TestSentinel(await start({ args: ['--sentinel'], config }), [primary, replica]);
    await group.untilSettled();
    return group;
  } catch (error) {
    await Promise.all(started.map((server) => server.stop()));
    throw error;
  }
}

export class TestSentinel {
  readonly #clients: Redis[] = [];

  constructor(
    readonly sentinel: RedisServer,
    readonly servers: RedisServer[],
  ) {}

  /** The options with which ioredis finds the primary. */
  get options() {
    return { name: NAME, sentinels: [{ host: this.sentinel.host, port: this.sentinel.port }] };
  }

  /** A client that `stop` disconnects. */
  connect(options?: RedisOptions) {
    const client = new Redis({ ...this.options, ...options });
    this.#clients.push(client);
    return client;
  }

  async stop() {
    for (const client of this.#clients) client.disconnect();
    await Promise.all([this.sentinel, ...this.servers].map((server) => server.stop()));
  }

  async primary() {
    const [, port] = await send<string[]>(this.sentinel, 'SENTINEL', 'GET-MASTER-ADDR-BY-NAME', NAME);
    return this.servers.find((server) => server.port === Number(port))!;
  }

  /** Kills the primary, lets Sentinel promote the replica, and returns that once the old primary follows it. */
  async failover(whileUnreplicated?: () => Promise<unknown>) {
    await this.untilSettled();
    const old = await this.primary();
    const heir = this.servers.find((server) => server !== old)!;
    await crashAheadOfReplicas(old, [heir], whileUnreplicated);
    await until('Sentinel promotes the replica', async () => (await this.primary()) === heir);
    await old.restart();
    // Sentinel would do this itself, but only after eight seconds.
    await follow(old, heir);
    await this.untilSettled();
    return heir;
  }

  /** Waits until Sentinel holds the replica fit for promotion. */
  async untilSettled() {
    await until('Sentinel sees a healthy replica', async () => {
      const [fields = []] = await send<string[][]>(this.sentinel, 'SENTINEL', 'REPLICAS', NAME);
      return fields[fields.indexOf('flags') + 1] === 'slave';
    });
  }
}

async function follow(replica: RedisServer, primary: RedisServer) {
  await send(replica, 'REPLICAOF', primary.host, primary.port);
  await untilReplicating(replica, primary);
}
