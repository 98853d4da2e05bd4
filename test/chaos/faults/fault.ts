import type { Random } from '../../../bench/random.js';
import { until } from '../../support/redis-admin.js';
import { PROCESSES_PER_ROLE, type Crew } from '../crew.js';
import type { Ledger } from '../ledger.js';
import { ROLES, type Role, type Step } from '../protocol.js';
import type { BackEnd } from '../sampling/back-end.js';
import type { Exporter } from '../sampling/exporter.js';
import type { TraceLedger } from '../sampling/ledger.js';
import type { Source } from '../source.js';
import type { Topology, TopologyName } from '../topologies.js';

export const LANDING_TIMEOUT_MS = 10_000;
/** What takes longer than this, even on a busy machine, is stuck. */
export const STUCK_AFTER_MS = 30_000;

export interface Scene {
  topology: Topology;
  crew: Crew;
  source: Source;
  ledger: Ledger;
  exporter: Exporter;
  backEnd: BackEnd;
  traces: TraceLedger;
  random: Random;
}

export interface Fault {
  kind: string;
  step?: Step;
  on: readonly TopologyName[];
  /** Causes the fault and ends it. Resolves to whether its effect was seen. */
  inject(scene: Scene): Promise<boolean>;
}

export function nameOf({ kind, step }: Fault) {
  return step ? `${kind} at ${step}` : kind;
}

export function seen(check: () => unknown, timeoutMs = LANDING_TIMEOUT_MS) {
  return until('the fault shows', check, timeoutMs).then(
    () => true,
    () => false,
  );
}

/** Waits until at least `least` processes of a role are ready, and picks one. */
export async function anyWorker({ crew, random }: Scene, role: Role, least = PROCESSES_PER_ROLE) {
  await until(`a ${role} is ready`, () => crew.failure ?? crew.ready(role).length >= least);
  if (crew.failure) throw crew.failure;
  return random.pick(crew.ready(role));
}

/** Requires that each process gets on with its work by itself. A later kill would hide one that never does. */
export async function allResume({ crew, ledger }: Scene, roles: readonly Role[] = ROLES) {
  const before = new Map(roles.flatMap((role) => crew.ready(role)).map((worker) => [worker, worker.done]));
  const idle = () => [...before].filter(([worker, done]) => worker.isReady && worker.done === done);
  if (await seen(() => idle().length === 0, STUCK_AFTER_MS)) return true;
  for (const [{ settings }] of idle()) ledger.report('stuck', `a ${settings.role} did not resume`);
  return false;
}
