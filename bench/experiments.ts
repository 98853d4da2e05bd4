// What is measured of the buffer alone.
import { createHash } from 'node:crypto';
import { LUA } from '../src/store/lua.generated.js';
import { info, send, type Address } from '../scripts/redis-admin.js';
import { spansBuffer } from './contestants/buffer.js';
import { measure } from './measure.js';
import { runRounds, type Bench } from './rounds.js';
import { createWorkload } from './workloads.js';

export const SCALE = 10;
export const SCALE_TARGET = 1.3;
export const LATENCY_TARGET_MS = 10;

const SPANS_PER_CALL = [1000, 10, 1];
const MOST_SCALE_RUNS = 3;
/** Faster calls are only counted: logging each command inside a script would slow the script down. */
const LOGGED_FROM_MICROS = 100;

/** Sends each batch of `whole` as one call, and as many small concurrent ones. */
export async function smallCalls(bench: Bench) {
  const workload = createWorkload('whole', bench.size, bench.seed);
  const entries = SPANS_PER_CALL.map((spans) => ({ label: `calls of ${spans}`, create: spansBuffer(spans), workload }));
  return (await runRounds(bench, entries)).map((run, i) => ({ spansPerCall: SPANS_PER_CALL[i]!, ...run }));
}

/** Time and memory per span at ten times the spans, over the same at the normal size. */
export async function scaling(bench: Bench) {
  const rows = [];
  for (const name of bench.workloads) {
    bench.progress(`${name}: generating ${SCALE} times the spans`);
    // Both inputs stay in memory throughout, so that they cost the garbage collector the same in every run.
    const entries = [1, SCALE].map((factor) => ({
      label: `${factor}× the spans`,
      create: spansBuffer(),
      workload: createWorkload(name, factor * bench.size, bench.seed),
    }));
    const [normal, large] = await runRounds({ ...bench, runs: Math.min(bench.runs, MOST_SCALE_RUNS) }, entries);
    const timeRatio = normal!.spansPerSecond.median / large!.spansPerSecond.median;
    const memoryRatio = large!.redisBytesPerSpan.median / normal!.redisBytesPerSpan.median;
    rows.push({
      workload: name,
      normal: { spans: entries[0]!.workload.spanCount, ...normal! },
      large: { spans: entries[1]!.workload.spanCount, ...large! },
      timeRatio,
      memoryRatio,
      met: timeRatio <= SCALE_TARGET && memoryRatio <= SCALE_TARGET,
    });
  }
  return rows;
}

/** How long script calls block Redis, from `SLOWLOG`, in runs of their own. */
export async function scriptLatency(bench: Bench) {
  const { server } = bench;
  const rows = [];
  await send(server, 'CONFIG', 'SET', 'slowlog-max-len', 10_000_000);
  for (const name of bench.workloads) {
    const workload = createWorkload(name, bench.size, bench.seed);
    await send(server, 'CONFIG', 'SET', 'slowlog-log-slower-than', LOGGED_FROM_MICROS);
    await send(server, 'CONFIG', 'RESETSTAT');
    const slow: { ms: number; script: string }[] = [];
    for (let run = 1; run <= bench.runs; run++) {
      bench.progress(`${name}, script latency: run ${run} of ${bench.runs}`);
      await measure(server, spansBuffer(), workload);
      slow.push(...(await takeSlowScripts(server)));
    }
    await send(server, 'CONFIG', 'SET', 'slowlog-log-slower-than', -1);

    const calls = await countScriptCalls(server);
    slow.sort((a, b) => b.ms - a.ms);
    const [p999Ms, maxMs] = [Math.floor(calls / 1000), 0].map((rank) => slow[rank]?.ms ?? LOGGED_FROM_MICROS / 1000);
    const slowestScript = slow[0]?.script ?? null;
    rows.push({
      workload: name,
      calls,
      p999Ms: p999Ms!,
      maxMs: maxMs!,
      slowestScript,
      met: p999Ms! <= LATENCY_TARGET_MS,
    });
  }
  return rows;
}

/** The memory of one capped segment at two sizes: its spans and blocks, and the rest, which mostly remembers ids. */
export async function giantMemory(bench: Bench) {
  const rows = [];
  for (const factor of [1, SCALE]) {
    bench.progress(`giant, memory at ${factor}× the spans`);
    const workload = createWorkload('giant', factor * bench.size, bench.seed);
    let payloadBytes = 0;
    const { redisBytesPerSpan } = await measure(bench.server, spansBuffer(), workload, async () => {
      payloadBytes = await bytesOfPayloads(bench.server);
    });
    const totalBytes = Math.round(redisBytesPerSpan * workload.spanCount);
    rows.push({ spans: workload.spanCount, totalBytes, payloadBytes });
  }
  return rows;
}

async function takeSlowScripts(server: Address) {
  const names = new Map(Object.entries(LUA).map(([name, lua]) => [createHash('sha1').update(lua).digest('hex'), name]));
  const log = await send<[id: number, at: number, micros: number, args: string[]][]>(
    server,
    'SLOWLOG',
    'GET',
    10_000_000,
  );
  await send(server, 'SLOWLOG', 'RESET');
  return log
    .filter(([, , , [command]]) => /^eval/i.test(command!))
    .map(([, , micros, [, sha]]) => ({ ms: micros / 1000, script: names.get(sha!) ?? 'first call of a script' }));
}

async function countScriptCalls(server: Address) {
  return Object.entries(await info(server, 'commandstats'))
    .filter(([name]) => name.startsWith('cmdstat_eval'))
    .reduce((sum, [, stats]) => sum + Number(/^calls=(\d+)/.exec(stats)![1]), 0);
}

const PAYLOAD_BYTES = `
  local bytes = 0
  for _, key in ipairs(redis.call('KEYS', '*:open:*')) do
    bytes = bytes + redis.call('MEMORY', 'USAGE', key, 'SAMPLES', 0)
  end
  return bytes`;

function bytesOfPayloads(server: Address) {
  return send<number>(server, 'EVAL', PAYLOAD_BYTES, 0);
}
