import { setTimeout as sleep } from 'node:timers/promises';
import { Random } from '../../bench/random.js';
import { until } from '../support/redis-admin.js';
import { Crew, PROCESSES_PER_ROLE } from './crew.js';
import { nameOf, STUCK_AFTER_MS, type Fault, type Scene } from './faults/fault.js';
import { Ledger } from './ledger.js';
import { Route } from './network.js';
import { withObserver } from './observer.js';
import type { Sabotage } from './protocol.js';
import { Source } from './source.js';
import { TOPOLOGIES, type TopologyName } from './topologies.js';
import { BATCH_SPANS } from './traffic.js';

/** The flow while a fault is under way, which leaves the machine time to start processes. */
const SPANS_PER_SECOND = 2000;
const TRIES_PER_FAULT = 5;

export interface RunSettings {
  topology: TopologyName;
  faults: Fault[];
  /** The least number to send. More follow for as long as the faults last. */
  spans: number;
  /** Decides the spans and the faults. When processes and servers act is up to the machine. */
  seed: number;
  lateSpanWindowMs?: number;
  sabotage?: Sabotage | undefined;
  progress?(message: string): void;
}

export type RunResult = Awaited<ReturnType<typeof runChaos>>;

/** Sends spans through writer and flusher processes while the faults happen one by one, and judges what comes out. */
export async function runChaos(settings: RunSettings) {
  const { seed, sabotage, lateSpanWindowMs = 0 } = settings;
  const topology = await TOPOLOGIES[settings.topology]();
  const routes = await Promise.all(Array.from({ length: 2 * PROCESSES_PER_ROLE }, () => Route.to(topology)));
  const ledger = new Ledger();
  const source = new Source(new Random(seed), ledger);
  const options = { waitForReplicas: sabotage === 'skip-wait' ? 0 : topology.replicas, lateSpanWindowMs };
  const crew = new Crew({ options, sabotage }, routes, source, ledger, new Random(~seed));
  const scene = { topology, crew, source, ledger, random: new Random(seed ^ 0x5bd1e995) };

  let isInjecting = true;
  // Each fault waits for its share of the spans, so that no long stretch of them is spared.
  let spansDue = 0;
  const sendShare = (share: number) => {
    spansDue = share * settings.spans;
    return until('spans flow', () => crew.failure ?? ledger.totals.sent >= spansDue, 4 * STUCK_AFTER_MS);
  };
  const writer = setInterval(
    () => {
      if (source.isEmpty && isInjecting) source.addWave();
      while (crew.dispatch() && ledger.totals.sent < spansDue);
    },
    (1000 * BATCH_SPANS) / SPANS_PER_SECOND,
  );
  try {
    await until('spans flow', () => crew.failure ?? ledger.totals.deliveries > 0);
    const { landed, missed } = await injectAll(scene, settings, sendShare);
    isInjecting = false;
    // A process that is stuck has been reported, and its replacement lets the rest be judged.
    if (ledger.violations.stuck) crew.replaceAll();
    const counts = await drain(scene);
    ledger.close(counts);

    return {
      topology: settings.topology,
      landed,
      missed,
      ...ledger.totals,
      counts,
      violations: ledger.violations,
    };
  } finally {
    clearInterval(writer);
    await crew.stop();
    await topology.stop();
  }
}

async function injectAll(
  scene: Scene,
  { faults, topology, progress }: RunSettings,
  sendShare: (share: number) => Promise<unknown>,
) {
  const landed: string[] = [];
  let missed = 0;
  for (const [index, fault] of faults.entries()) {
    await sendShare((index + 1) / faults.length);
    for (let tries = 1; ; tries++) {
      if (scene.crew.failure) throw scene.crew.failure;
      const hasLanded = await fault.inject(scene);
      progress?.(`${topology}, ${index + 1} of ${faults.length}: ${nameOf(fault)}${hasLanded ? '' : ' was not seen'}`);
      if (hasLanded) {
        landed.push(fault.kind);
        break;
      }
      if (scene.ledger.violations.stuck) return { landed, missed };
      missed++;
      if (tries < TRIES_PER_FAULT) continue;
      scene.ledger.report('fault never landed', nameOf(fault));
      return { landed, missed };
    }
  }
  return { landed, missed };
}

/** Waits until every span is sent and the buffer is empty, or nothing moves any more. Returns the buffer's counts. */
function drain({ topology, crew, source, ledger }: Scene) {
  return withObserver(topology, async (buffer) => {
    for (let stored = -1, movedAt = 0; ; await sleep(100)) {
      if (crew.failure) throw crew.failure;
      const wasAllSent = source.isAllStored;
      const { spans, segments } = await buffer.stats();
      if (wasAllSent && segments.open + segments.claimed === 0) return spans;

      if (ledger.totals.stored > stored) [stored, movedAt] = [ledger.totals.stored, Date.now()];
      if (Date.now() - movedAt < STUCK_AFTER_MS) continue;
      ledger.report('stuck', `no new span came out for ${STUCK_AFTER_MS} ms: ${JSON.stringify(segments)}`);
      return spans;
    }
  });
}
