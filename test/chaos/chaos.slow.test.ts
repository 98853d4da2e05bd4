import { describe, expect, it } from 'vitest';
import { Random } from '../../bench/random.js';
import { nameOf } from './faults/fault.js';
import { faultsNamed, planFaults, targetOf } from './plan.js';
import { runChaos } from './run.js';
import { TOPOLOGY_NAMES } from './topologies.js';

const SEED = 1;
const TIMEOUT = { timeout: 300_000 };

describe('the fault run', () => {
  const plan = planFaults(new Random(SEED), TOPOLOGY_NAMES, 1);

  it('plans every fault at least once, and as many as are asked for', () => {
    const namesIn = (parts: typeof plan) => parts.flatMap(({ faults }) => faults.map(nameOf));
    expect(new Set(namesIn(plan))).toEqual(new Set(faultsNamed().map(nameOf)));
    const targets = planFaults(new Random(SEED), TOPOLOGY_NAMES, 400).flatMap(({ faults }) => faults.map(targetOf));
    for (const other of ['library', 'gateways']) expect(targets.filter((target) => target !== other)).toHaveLength(400);
  });

  it.concurrent.for(plan)('loses no span and cuts no trace on $topology', TIMEOUT, async (part, { expect }) => {
    const lateSpanWindowMs = part.topology === 'sentinel' ? 3000 : 0;
    const result = await runChaos({ ...part, spans: 10_000, seed: SEED, lateSpanWindowMs });
    expect(result.violations).toEqual({});
    expect(result.landed.map(({ kind }) => kind).sort()).toEqual(part.faults.map(({ kind }) => kind).sort());
    expect(result.stored + result.evicted + result.poisoned).toBe(result.sent);
    expect(result.repeatedDeliveries).toBeGreaterThan(0);
    expect(result.sampled.errorTraces).toBeGreaterThan(0);
  });

  it.concurrent.for([
    { sabotage: 'ack-before-callback', fault: 'flusher killed at callback:started', violation: 'lost' },
    { sabotage: 'skip-freeze', fault: 'flusher killed at callback:started', violation: 'lost' },
    { sabotage: 'skip-merge', fault: 'gateway killed at settle:sent', violation: 'trace lost' },
  ] as const)('fails with $sabotage', TIMEOUT, async ({ sabotage, fault, violation }, { expect }) => {
    const faults = faultsNamed(fault);
    const { violations } = await runChaos({ topology: 'single', faults, spans: 10_000, seed: SEED, sabotage });
    expect(violations[violation]?.count).toBeGreaterThan(0);
  });
});
