import { setTimeout as sleep } from 'node:timers/promises';
import { LEASE_MS, type Step } from '../protocol.js';
import { TOPOLOGY_NAMES } from '../topologies.js';
import { anyWorker, seen, type Fault, type Scene } from './fault.js';
import { atStep, partitionsOf, spring, stepsOf } from './process-faults.js';

const KILLED_STEPS: Step[] = [
  ...stepsOf('settle'),
  'ingest:sent',
  'wait:sent',
  'evidence:answered',
  'claim:answered',
  'acknowledge:unsent',
];
const PAUSED_STEPS: Step[] = ['evidence:answered', 'settle:answered', 'read:answered'];
const CUT_STEPS: Step[] = ['ingest:sent', 'evidence:sent', 'settle:sent', 'claim:sent', 'acknowledge:sent'];

/** They happen beside the faults of the writers and flushers, whose processes they do not touch. */
export const GATEWAY_FAULTS: Fault[] = [
  ...KILLED_STEPS.map((step) => atStep('gateway killed', step, (scene) => spring(scene, 'gateway', 'kill', step))),
  ...PAUSED_STEPS.map((step) => atStep('gateway paused past its lease', step, (scene) => pause(scene, step))),
  ...CUT_STEPS.map((step) =>
    atStep("gateway's connection cut before the reply", step, (scene) => spring(scene, 'gateway', 'cut', step)),
  ),
  ...partitionsOf('gateway'),
  { kind: 'back end down', on: TOPOLOGY_NAMES, inject: takeBackEndDown },
];

/** Seen when the other gateway goes on meanwhile. The paused one then wakes, and acts on what it read before. */
async function pause(scene: Scene, step: Step) {
  await anyWorker(scene, 'gateway');
  const gateway = await spring(scene, 'gateway', 'pause', step);
  if (!gateway) return false;
  gateway.isPaused = true;
  scene.exporter.giveUp(gateway);
  await sleep(1.5 * LEASE_MS);
  const before = scene.traces.totals.arrived;
  const landed = await seen(() => scene.traces.totals.arrived > before);
  gateway.process.kill('SIGCONT');
  gateway.isPaused = false;
  return landed;
}

async function takeBackEndDown({ backEnd }: Scene) {
  const before = backEnd.refusals;
  backEnd.isDown = true;
  const landed = await seen(() => backEnd.refusals > before);
  await sleep(1.5 * LEASE_MS);
  backEnd.isDown = false;
  return landed;
}
