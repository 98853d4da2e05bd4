import { setTimeout as sleep } from 'node:timers/promises';
import { Random } from '../../bench/random.js';
import type { SpansBuffer } from '../../src/index.js';
import { until } from '../support/redis-admin.js';
import { Crew, PROCESSES_PER_ROLE } from './crew.js';
import { nameOf, STUCK_AFTER_MS, type Fault, type Scene } from './faults/fault.js';
import { Ledger } from './ledger.js';
import { Route } from './network.js';
import { withObserver } from './observer.js';
import { targetOf } from './plan.js';
import { GATEWAY_PREFIX, ROLES, type Sabotage } from './protocol.js';
import { startBackEnd } from './sampling/back-end.js';
import { Exporter } from './sampling/exporter.js';
import { TraceLedger } from './sampling/ledger.js';
import { REQUEST_SPANS } from './sampling/traffic.js';
import { Source } from './source.js';
import { TOPOLOGIES, type TopologyName } from './topologies.js';
import { BATCH_SPANS } from './traffic.js';

/** The flow while a fault is under way, which leaves the machine time to start processes. */
const SPANS_PER_SECOND = 2000;
const TRIES_PER_FAULT = 5;

export interface RunSettings {
  topology: TopologyName;
  faults: Fault[];
  /** The least number to send to the writers, and to the gateways. More follow for as long as the faults last. */
  spans: number;
  /** Decides the spans and the faults. When processes and servers act is up to the machine. */
  seed: number;
  lateSpanWindowMs?: number;
  sabotage?: Sabotage | undefined;
  progress?(message: string): void;
}

export type RunResult = Awaited<ReturnType<typeof runChaos>>;

/**
 * Sends one stream of spans through writer and flusher processes, and another through sampling gateways, while the
 * faults happen. Checks what comes out of each.
 */
export async function runChaos(settings: RunSettings) {
  const { seed, sabotage, lateSpanWindowMs = 0 } = settings;
  const topology = await TOPOLOGIES[settings.topology]();
  const routes = await Promise.all(Array.from({ length: ROLES.length * PROCESSES_PER_ROLE }, () => Route.to(topology)));
  const ledger = new Ledger();
  const report = ledger.report.bind(ledger);
  const source = new Source(new Random(seed), ledger);
  const traces = new TraceLedger(report);
  const exporter = new Exporter(new Random(seed ^ 0x2545f491), traces, report);
  const backEnd = await startBackEnd(new Random(seed ^ 0x1b873593), traces);
  const options = { waitForReplicas: sabotage === 'skip-wait' ? 0 : topology.replicas, lateSpanWindowMs };
  const crew = new Crew({ options, sabotage, backEndUrl: backEnd.url }, routes, source, ledger, new Random(~seed));
  const scene = { topology, crew, source, ledger, exporter, backEnd, traces, random: new Random(seed ^ 0x5bd1e995) };

  const flow = startFlow(scene, settings.spans);
  try {
    await until('spans flow', () => crew.failure ?? (ledger.totals.deliveries > 0 && traces.totals.arrived > 0));
    const { landed, missed } = await injectAll(scene, settings, flow.sendShare);
    flow.addsNoMore();
    // A process that is stuck has been reported, and its replacement lets the rest be checked.
    if (ledger.violations.stuck) crew.replaceAll();
    const [stats, sampledStats] = await Promise.all([
      drain(scene, source, () => ledger.totals.stored),
      drain(scene, exporter, () => traces.totals.arrived, GATEWAY_PREFIX),
    ]);
    ledger.close(stats.spans);
    traces.close(sampledStats);

    return {
      topology: settings.topology,
      landed,
      missed,
      ...ledger.totals,
      counts: stats.spans,
      sampled: { ...traces.totals, stats: sampledStats },
      violations: ledger.violations,
    };
  } finally {
    flow.stop();
    await crew.stop();
    backEnd.stop();
    await topology.stop();
  }
}

/** Feeds both streams at a steady rate, and as fast as they are taken while they are behind their share. */
function startFlow({ crew, source, ledger, exporter, traces }: Scene, spans: number) {
  let [isAdding, spansDue] = [true, 0];
  const feedGateways = () => {
    if (exporter.isEmpty) exporter.addWave(!isAdding);
    return exporter.dispatch(crew.ready('gateway').filter(({ isPaused }) => !isPaused));
  };
  const every = (count: number, feed: () => void) => setInterval(feed, (1000 * count) / SPANS_PER_SECOND);
  const timers = [
    every(BATCH_SPANS, () => {
      if (source.isEmpty && isAdding) source.addWave();
      while (crew.dispatch() && ledger.totals.sent < spansDue);
    }),
    every(REQUEST_SPANS, () => {
      while (feedGateways() && traces.totals.sent < spansDue);
      for (const gateway of crew.ready('gateway')) gateway.send({ type: 'clock', now: exporter.clock });
    }),
  ];
  return {
    /** Each fault waits for its share of the spans, so that no long stretch of them is spared. */
    sendShare(share: number) {
      const due = share * spans;
      spansDue = Math.max(spansDue, due);
      const isSent = () => Math.min(ledger.totals.sent, traces.totals.sent) >= due;
      return until('spans flow', () => crew.failure ?? isSent(), 4 * STUCK_AFTER_MS);
    },
    addsNoMore: () => void (isAdding = false),
    stop: () => timers.forEach(clearInterval),
  };
}

/** The faults of the library's processes and those of the gateways run side by side. A server's fault runs alone. */
async function injectAll(
  scene: Scene,
  { faults, topology, progress }: RunSettings,
  sendShare: (share: number) => Promise<unknown>,
) {
  const landed: Fault[] = [];
  let missed = 0;
  const inject = async (fault: Fault, index: number) => {
    const { violations } = scene.ledger;
    for (let tries = 1; !violations.stuck && !violations['fault never landed']; tries++) {
      await sendShare((index + 1) / faults.length);
      if (scene.crew.failure) throw scene.crew.failure;
      const hasLanded = await fault.inject(scene);
      progress?.(`${topology}, ${index + 1} of ${faults.length}: ${nameOf(fault)}${hasLanded ? '' : ' was not seen'}`);
      if (hasLanded) return void landed.push(fault);
      missed++;
      if (tries === TRIES_PER_FAULT) scene.ledger.report('fault never landed', nameOf(fault));
    }
  };

  for (let start = 0, end; start < faults.length; start = end + 1) {
    end = faults.findIndex((fault, index) => index >= start && targetOf(fault) === 'all');
    if (end === -1) end = faults.length;
    const stretch = [...faults.entries()].slice(start, end);
    const injectOn = async (target: string) => {
      for (const [index, fault] of stretch) if (targetOf(fault) === target) await inject(fault, index);
    };
    await Promise.all([injectOn('library'), injectOn('gateways')]);
    if (faults[end]) await inject(faults[end]!, end);
  }
  return { landed: landed.map((fault) => ({ kind: fault.kind, target: targetOf(fault) })), missed };
}

/** Waits until every span is sent and the buffer is empty, or nothing moves any more. Returns the buffer's counts. */
function drain({ topology, crew, ledger }: Scene, from: Source | Exporter, countOut: () => number, keyPrefix?: string) {
  const wait = async (buffer: SpansBuffer) => {
    for (let out = -1, movedAt = 0; ; await sleep(100)) {
      if (crew.failure) throw crew.failure;
      const wasAllSent = from.isAllStored;
      const stats = await buffer.stats();
      if (wasAllSent && stats.segments.open + stats.segments.claimed === 0) return stats;

      if (countOut() > out) [out, movedAt] = [countOut(), Date.now()];
      if (Date.now() - movedAt < STUCK_AFTER_MS) continue;
      ledger.report('stuck', `no new span came out for ${STUCK_AFTER_MS} ms: ${JSON.stringify(stats.segments)}`);
      return stats;
    }
  };
  return withObserver(topology, wait, keyPrefix);
}
