import { info, send, until, type Address } from '../../scripts/redis-admin.js';
import type { RedisServer } from '../../scripts/redis.js';

export * from '../../scripts/redis-admin.js';

/** Settings that make a new replica catch up at once, where Redis would wait for more of them. */
export const PROMPT_REPLICATION = ['--repl-diskless-sync-delay', '0'];

export function untilReplicating(replica: Address, primary: Address) {
  return until(`port ${replica.port} replicates port ${primary.port}`, async () => {
    const [ofReplica, ofPrimary] = await Promise.all([info(replica, 'replication'), info(primary, 'replication')]);
    return (
      ofReplica.master_port === String(primary.port) &&
      ofReplica.master_link_status === 'up' &&
      Object.values(ofPrimary).some((line) => line.includes(`port=${replica.port},state=online`))
    );
  });
}

export async function isPrimary(server: Address) {
  return (await info(server, 'replication')).role === 'master';
}

/**
 * Cuts a primary's replicas off, lets `meanwhile` write what they will never get, and kills the primary. On loopback a
 * replica is otherwise never behind, and a failover would lose nothing even without `WAIT`.
 */
export async function crashAheadOfReplicas(
  primary: RedisServer,
  replicas: RedisServer[],
  meanwhile: (() => Promise<unknown>) | undefined,
) {
  if (!meanwhile) return primary.kill();
  for (const { pid } of replicas) process.kill(pid!, 'SIGSTOP');
  try {
    await send(primary, 'CLIENT', 'KILL', 'TYPE', 'replica');
    await meanwhile();
    await primary.kill();
  } finally {
    for (const { pid } of replicas) process.kill(pid!, 'SIGCONT');
  }
}
