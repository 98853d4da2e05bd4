import { setTimeout as sleep } from 'node:timers/promises';
import { until } from '../../support/redis-admin.js';
import { PROCESSES_PER_ROLE } from '../crew.js';
import { DIRECTIONS, type Direction } from '../network.js';
import { LEASE_MS, type Call, type Role, type Step, type Trap } from '../protocol.js';
import { TOPOLOGY_NAMES } from '../topologies.js';
import { allResume, anyWorker, seen, type Fault, type Scene } from './fault.js';

export const stepsOf = (...calls: Call[]) =>
  calls.flatMap((call): Step[] => [`${call}:unsent`, `${call}:sent`, `${call}:answered`]);
const WRITER_STEPS: Step[] = [...stepsOf('ingest'), 'wait:sent', 'ingest:resolved'];
const FLUSHER_STEPS: Step[] = [
  ...stepsOf('claim', 'read'),
  'callback:started',
  'callback:stored',
  'renew:sent',
  'release:sent',
  ...stepsOf('acknowledge'),
];
const PAUSED_STEPS: Step[] = ['claim:answered', 'read:answered', 'callback:started', 'acknowledge:unsent'];
const CUT_STEPS = [...WRITER_STEPS, ...FLUSHER_STEPS].filter((step) => step.endsWith(':sent'));

/** Faults of one process, most of them at one step of its work. */
export const PROCESS_FAULTS: Fault[] = [
  ...WRITER_STEPS.map((step) => atStep('writer killed', step, (scene) => spring(scene, 'writer', 'kill', step))),
  ...FLUSHER_STEPS.map((step) => atStep('flusher killed', step, (scene) => spring(scene, 'flusher', 'kill', step))),
  ...PAUSED_STEPS.map((step) => atStep('flusher paused past its lease', step, (scene) => pause(scene, step))),
  ...CUT_STEPS.map((step) =>
    atStep('connection cut before the reply', step, (scene) =>
      spring(scene, WRITER_STEPS.includes(step) ? 'writer' : 'flusher', 'cut', step),
    ),
  ),
  ...partitionsOf('writer'),
  ...partitionsOf('flusher'),
];

export function partitionsOf(role: Role): Fault[] {
  return DIRECTIONS.map((direction) => ({
    kind: `partition that drops a ${role}'s ${direction}`,
    on: TOPOLOGY_NAMES,
    inject: (scene) => partition(scene, role, direction),
  }));
}

export function atStep(kind: string, step: Step, inject: (scene: Scene) => Promise<unknown>): Fault {
  const on = step.startsWith('wait:') ? TOPOLOGY_NAMES.filter((name) => name !== 'single') : TOPOLOGY_NAMES;
  return { kind, step, on, inject: async (scene) => Boolean(await inject(scene)) };
}

/** Sets a trap in one process, and returns that process if it walked into it. */
export async function spring(scene: Scene, role: Role, action: Trap['action'], step: Step) {
  const { crew, random } = scene;
  const worker = await anyWorker(scene, role, 1);
  const before = worker.trapsSprung;
  worker.arm({ action, step, skip: random.below(/^(renew|release):|:resolved$/.test(step) ? 1 : 5) });
  if (!(await seen(() => worker.trapsSprung > before))) {
    // The trap could still spring in the middle of another fault.
    worker.process.kill('SIGKILL');
    worker.isReady = false;
    return undefined;
  }
  if (action === 'kill') await until('the process is dead', () => !crew.ready(role).includes(worker));
  return worker;
}

/** Seen when the other flusher takes segments over. The paused one then wakes, and goes on as if it held them. */
async function pause(scene: Scene, step: Step) {
  const { crew, ledger } = scene;
  await seen(() => crew.ready('flusher').length === PROCESSES_PER_ROLE);
  // Between them, the two sleeps outlast the leases of a flusher that was killed earlier, but not this one's.
  await sleep(0.6 * LEASE_MS);
  const flusher = await spring(scene, 'flusher', 'pause', step);
  if (!flusher) return false;
  await sleep(0.6 * LEASE_MS);
  const before = ledger.totals.takeovers;
  const landed = await seen(() => ledger.totals.takeovers > before, 3 * LEASE_MS);
  flusher.process.kill('SIGCONT');
  return landed;
}

/** Seen when a call of the process has timed out, which takes longer than a lease. */
async function partition(scene: Scene, role: Role, direction: Direction) {
  const { errors, route } = await anyWorker(scene, role);
  const before = errors.REDIS_UNAVAILABLE;
  route.partition(direction);
  const hasTimedOut = await seen(() => errors.REDIS_UNAVAILABLE !== before);
  return route.heal() && (await allResume(scene, role === 'gateway' ? [role] : ['writer', 'flusher'])) && hasTimedOut;
}
