// The run on one topology, in a process of its own, so that no run's ledger slows another.
import { Random } from '../../bench/random.js';
import { planFaults } from './plan.js';
import type { Sabotage } from './protocol.js';
import { runChaos } from './run.js';
import type { TopologyName } from './topologies.js';

export interface Flags {
  topologies: TopologyName[];
  spans: number;
  faults: number;
  only?: string;
  seed: number;
  sabotage?: Sabotage;
}

const { topologies, spans, faults, only, seed, sabotage } = JSON.parse(process.argv[2]!) as Flags;
const index = Number(process.argv[3]);

process.on('disconnect', () => process.exit());
const result = await runChaos({
  ...planFaults(new Random(seed), topologies, faults, only)[index]!,
  spans: Math.ceil(spans / topologies.length),
  seed: seed + index,
  lateSpanWindowMs: (seed + index) % 2 === 0 ? 3000 : 0,
  sabotage,
  progress: (message) => console.error(`[${Math.round(process.uptime())} s] ${message}`),
});
process.send!(result, () => process.exit());
