import { availableParallelism, cpus, loadavg, totalmem } from 'node:os';
import { info, send, type Address } from '../scripts/redis-admin.js';
import { startRedisProcess } from '../scripts/redis.js';
import { aofBytes } from './aof.js';
import { compare, type ContestantName } from './compare.js';
import * as endToEnd from './end-to-end/run.js';
import { giantMemory, scaling, scriptLatency, smallCalls } from './experiments.js';
import type { Bench } from './rounds.js';
import { summarise } from './summary.js';

export const END_TO_END_SECTIONS = [
  'sampling',
  'forwarding',
  'replication',
  'open-traces',
  'highest-rate',
  'large-resource',
] as const;
export const LIBRARY_SECTIONS = ['compare', 'calls', 'scale', 'latency', 'giant-memory', 'aof', 'readers'] as const;
export const SECTIONS = [...END_TO_END_SECTIONS, ...LIBRARY_SECTIONS];
export type Section = (typeof SECTIONS)[number];

const MOST_READER_SPANS = 20_000;

export interface Settings extends Omit<Bench, 'server'>, endToEnd.EndToEndSettings {
  sections: Section[];
  contestants: ContestantName[];
}

export type Report = Awaited<ReturnType<typeof runBenchmark>>;

export async function runBenchmark({ sections, contestants, ...settings }: Settings) {
  const server = await startRedisProcess();
  const bench = { ...settings, server };
  const section = <T>(name: Section, run: (settings: typeof bench) => Promise<T>) =>
    sections.includes(name) ? run(bench) : undefined;
  try {
    // Its entries would count as the contestant's memory.
    await send(server, 'CONFIG', 'SET', 'slowlog-log-slower-than', -1);
    return {
      machine: await describeMachine(server),
      settings: { size: bench.size, rate: bench.rate, runs: bench.runs, seed: bench.seed },
      sampling: await section('sampling', endToEnd.sampling),
      forwarding: await section('forwarding', endToEnd.forwarding),
      replication: await section('replication', endToEnd.replication),
      openTraces: await section('open-traces', endToEnd.openTraces),
      highestRate: await section('highest-rate', endToEnd.highestRate),
      largeResource: await section('large-resource', endToEnd.largeResource),
      comparisons: await section('compare', () => compare(bench, contestants)),
      smallCalls: await section('calls', smallCalls),
      scriptLatency: await section('latency', scriptLatency),
      giantMemory: await section('giant-memory', giantMemory),
      readers: await section('readers', readerRates),
      aof: await section('aof', aofBytes),
      scaling: await section('scale', scaling),
    };
  } finally {
    await server.stop();
  }
}

async function readerRates({ size, runs, progress }: Bench) {
  progress('readers');
  const { measureReaders } = await import('./readers.js');
  const rates = measureReaders({ spans: Math.min(size, MOST_READER_SPANS), runs });
  return rates.map(({ name, spansPerSecond }) => ({ name, spansPerSecond: summarise(spansPerSecond) }));
}

async function describeMachine(server: Address) {
  const { valkey_version: valkey, redis_version: redis } = await info(server, 'server');
  return {
    cpu: cpus()[0]?.model.trim() ?? 'unknown',
    cores: availableParallelism(),
    memoryGiB: Math.round(totalmem() / 2 ** 30),
    platform: `${process.platform} ${process.arch}`,
    node: process.versions.node,
    server: valkey ? `Valkey ${valkey}` : `Redis ${redis}`,
    loadAtStart: loadavg()[0]!,
  };
}
