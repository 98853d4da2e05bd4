import { setTimeout as sleep } from 'node:timers/promises';
import { crashAheadOfReplicas, info, isPrimary, send, until, untilReplicating } from '../../support/redis-admin.js';
import type { RedisServer } from '../../../scripts/redis.js';
import { LEASE_MS } from '../protocol.js';
import { TOPOLOGY_NAMES } from '../topologies.js';
import { allResume, seen, type Fault, type Scene } from './fault.js';

const MORE_THAN_HEARTBEATS_BYTES = 1000;

export const SERVER_FAULTS: Fault[] = [
  { kind: 'SCRIPT FLUSH', on: TOPOLOGY_NAMES, inject: flushScripts },
  { kind: 'maxmemory', on: TOPOLOGY_NAMES, inject: fillMemory },
  { kind: 'restart with appendfsync always', on: ['single'], inject: restart },
  { kind: 'Sentinel failover', on: ['sentinel'], inject: failOver },
  { kind: 'Cluster failover by TAKEOVER', on: ['cluster'], inject: failOver },
  { kind: 'Cluster election after a crash', on: ['cluster'], inject: electAfterCrash },
  { kind: 'Cluster election while the primary is frozen', on: ['cluster'], inject: electWhileFrozen },
  { kind: 'address moved, old primary demoted', on: ['address'], inject: demote },
  { kind: 'address moved, old primary silent', on: ['address'], inject: goSilent },
  { kind: 'slot moved', on: ['cluster'], inject: moveSlot },
];

async function flushScripts(scene: Scene) {
  const server = await anyPrimary(scene);
  const wasRefused = await watchErrors(server, 'NOSCRIPT');
  await send(server, 'SCRIPT', 'FLUSH');
  return seen(wasRefused);
}

async function fillMemory(scene: Scene) {
  const server = await anyPrimary(scene);
  const refusals = () => scene.crew.ready('writer').reduce((sum, { errors }) => sum + (errors.BACKPRESSURE ?? 0), 0);
  const before = refusals();
  // Less than an empty Redis uses, so that it stays full while the flushers drain it.
  await send(server, 'CONFIG', 'SET', 'maxmemory', '512kb');
  const landed = await seen(() => refusals() > before);
  await sleep(scene.random.below(LEASE_MS));
  await send(server, 'CONFIG', 'SET', 'maxmemory', 0);
  return landed;
}

async function restart(scene: Scene) {
  const server = await anyPrimary(scene);
  const runId = async () => (await info(server, 'server')).run_id;
  const before = await runId();
  await server.kill();
  await sleep(scene.random.below(300));
  await server.restart();
  return (await runId()) !== before && allResume(scene);
}

/** Seen when the primary died with writes that its replica never got, and spans flow through the new one. */
async function failOver(scene: Scene) {
  const primary = await anyPrimary(scene);
  let wasAhead = false;
  await scene.topology.failover!(primary, async () => (wasAhead = await getsAhead(scene, primary)));
  return (await allResume(scene)) && wasAhead;
}

/** As `failOver`, but it is left to the Cluster to notice the crash and to vote. */
async function electAfterCrash(scene: Scene) {
  const { primary, replica } = await anyPair(scene);
  let wasAhead = false;
  await crashAheadOfReplicas(primary, [replica], async () => (wasAhead = await getsAhead(scene, primary)));
  await until('the replica is elected', () => isPrimary(replica));
  await primary.restart();
  return (await rejoin(scene, primary, replica)) && wasAhead;
}

/** The primary is as good as cut off from everyone. It wakes with commands to answer, and takes itself for primary. */
async function electWhileFrozen(scene: Scene) {
  const { primary, replica } = await anyPair(scene);
  process.kill(primary.pid!, 'SIGSTOP');
  await until('the replica is elected', () => isPrimary(replica)).finally(() => process.kill(primary.pid!, 'SIGCONT'));
  return rejoin(scene, primary, replica);
}

async function rejoin(scene: Scene, old: RedisServer, heir: RedisServer) {
  await untilReplicating(old, heir);
  await scene.topology.cluster!.untilSettled();
  return allResume(scene);
}

/** Seen when the old primary, which keeps its connections, has refused a write. */
async function demote(scene: Scene) {
  const wasRefused = await watchErrors(await anyPrimary(scene), 'READONLY');
  await scene.topology.swap!((heir) => scene.crew.routes.forEach((route) => route.moveAddress(heir)));
  return (await allResume(scene)) && wasRefused();
}

/** No connection is reset, so a process resumes only if it gives its own up. */
async function goSilent(scene: Scene) {
  await scene.topology.swap!((heir) => {
    for (const route of scene.crew.routes) {
      route.silence();
      route.moveAddress(heir);
    }
  });
  // What was under way before the silence is not yet a recovery.
  await sleep(LEASE_MS);
  return allResume(scene);
}

/** For a primary whose replica is cut off: whether it takes writes meanwhile. */
async function getsAhead({ random }: Scene, primary: RedisServer) {
  const offset = async () => Number((await info(primary, 'replication')).master_repl_offset);
  const replicated = await offset();
  await sleep(100 + random.below(200));
  return seen(async () => (await offset()) > replicated + MORE_THAN_HEARTBEATS_BYTES, 500);
}

/** Moves a slot that holds data, a few keys at a time. Seen when Redis turned a command away because of it. */
async function moveSlot(scene: Scene) {
  const cluster = scene.topology.cluster!;
  const source = await anyPrimary(scene);
  const key = await until('a trace has a key', async () => (await send<string[]>(source, 'KEYS', '*:open:*'))[0]);
  const wasRefused = await watchErrors(source, 'TRYAGAIN');
  const move = await cluster.beginSlotMove(await cluster.slotOf(key));
  for (let step = 0; step < 8 && (await move.moveKeys(1 + scene.random.below(8))) > 0; step++) await sleep(50);
  const landed = await seen(wasRefused, LEASE_MS);
  await move.finish();
  // A moved key is on its new owner's replica only a moment later, and no writer waits for that.
  await sleep(200);
  return landed;
}

/** One that holds a shard, which a node may not once slots have moved. */
async function anyPrimary({ topology, random }: Scene) {
  const primaries = await topology.primaries();
  const shards = await Promise.all(primaries.map((server) => send<string[]>(server, 'KEYS', '*:state')));
  return random.pick(primaries.filter((_, index) => shards[index]!.length > 0));
}

async function anyPair(scene: Scene) {
  const primary = await anyPrimary(scene);
  const replica = await until('the primary has a replica', async () => {
    const infos = await Promise.all(scene.topology.servers.map((server) => info(server, 'replication')));
    return scene.topology.servers[infos.findIndex(({ master_port }) => master_port === String(primary.port))];
  });
  await untilReplicating(replica, primary);
  return { primary, replica };
}

/** Returns a check of whether `server` has answered with this error since now. */
async function watchErrors(server: RedisServer, code: string) {
  const count = async () => (await info(server, 'errorstats'))[`errorstat_${code}`];
  const before = await count();
  return async () => (await count()) !== before;
}
