import type { Address } from '../scripts/redis-admin.js';
import type { CreateContestant } from './contestants/contestant.js';
import { measure, type Measurement } from './measure.js';
import { summariseEach } from './summary.js';
import { createWorkload, type Workload, type WorkloadName } from './workloads.js';

const WARM_UP_SIZE = 20_000;

export interface Bench {
  server: Address;
  workloads: WorkloadName[];
  size: number;
  runs: number;
  seed: number;
  progress(message: string): void;
}

export interface Entry {
  label: string;
  create: CreateContestant;
  workload: Workload;
}

/** Measures each entry `runs` times after a warm-up. Each round starts one entry later, so drift favours none. */
export async function runRounds(bench: Bench, entries: Entry[]) {
  const warmUp = createWorkload(entries[0]!.workload.name, Math.min(bench.size, WARM_UP_SIZE), bench.seed + 1);
  for (const { label, create } of entries) {
    bench.progress(`${warmUp.name}, ${label}: warming up`);
    await measure(bench.server, create, warmUp);
  }

  const measurements = entries.map((): Measurement[] => []);
  for (let round = 0; round < bench.runs; round++) {
    for (let turn = 0; turn < entries.length; turn++) {
      const index = (round + turn) % entries.length;
      const { label, create, workload } = entries[index]!;
      bench.progress(`${workload.name}, ${label}: run ${round + 1} of ${bench.runs}`);
      try {
        measurements[index]!.push(await measure(bench.server, create, workload));
      } catch (error) {
        throw new Error(`${label} failed on ${workload.name}.`, { cause: error });
      }
    }
  }
  return measurements.map(summariseEach);
}
