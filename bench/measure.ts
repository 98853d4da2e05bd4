import { Redis } from 'ioredis';
import { info, parseInfo, send, until, type Address } from '../scripts/redis-admin.js';
import { OutputCheck } from './check.js';
import type { CreateContestant } from './contestants/contestant.js';
import type { Workload } from './workloads.js';

/** Past every contestant's deadlines. */
const FLUSH_AHEAD_MS = 120_000;

export interface Measurement {
  /** Ingest plus flush. */
  spansPerSecond: number;
  ingestMicrosPerSpan: number;
  flushMicrosPerSpan: number;
  redisCpuMicrosPerSpan: number;
  /** With everything buffered. */
  redisBytesPerSpan: number;
}

/**
 * Runs one workload through one contestant on an empty Redis, and checks what it delivers while the clock is stopped.
 * No garbage collection is forced: V8 would throw away the compiled code with it, and each run would time the compiler.
 */
export async function measure(
  server: Address,
  create: CreateContestant,
  workload: Workload,
  whileBuffered?: () => Promise<void>,
): Promise<Measurement> {
  // SYNC would hand the memory back to the system, and charge the larger designs for faulting it in again.
  await send(server, 'FLUSHALL', 'ASYNC');
  const redis = new Redis(server.port, server.host);
  const contestant = await create(redis);
  try {
    const check = new OutputCheck(workload, contestant.cap);
    await redis.ping();
    const emptyBytes = await dataBytes(server);
    const cpuBefore = await cpuSeconds(server);

    const ingest = new Stopwatch();
    for (const batch of workload.batches) await ingest.time(() => contestant.ingest(batch));
    const bufferedBytes = await dataBytes(server);
    await whileBuffered?.();

    const flush = new Stopwatch();
    const now = Date.now() + FLUSH_AHEAD_MS;
    for (let pass; (pass = await flush.time(() => contestant.flush(now))).length > 0;) {
      for (const segment of pass) check.take(segment);
    }
    await untilFreed(server);
    const cpuAfter = await cpuSeconds(server);
    check.finish();

    const spans = workload.spanCount;
    return {
      spansPerSecond: spans / ((ingest.ms + flush.ms) / 1000),
      ingestMicrosPerSpan: (ingest.ms * 1000) / spans,
      flushMicrosPerSpan: (flush.ms * 1000) / spans,
      redisCpuMicrosPerSpan: ((cpuAfter - cpuBefore) * 1e6) / spans,
      redisBytesPerSpan: (bufferedBytes - emptyBytes) / spans,
    };
  } finally {
    await contestant.close?.();
    redis.disconnect();
  }
}

class Stopwatch {
  ms = 0;

  async time<T>(work: () => Promise<T>) {
    const start = performance.now();
    const result = await work();
    this.ms += performance.now() - start;
    return result;
  }
}

/** Of all of Redis's threads, so what `UNLINK` frees in the background counts. */
async function cpuSeconds(server: Address) {
  const cpu = await info(server, 'cpu');
  return Number(cpu.used_cpu_user) + Number(cpu.used_cpu_sys);
}

function untilFreed(server: Address) {
  return until('Redis has freed what was unlinked', async () => {
    return (await info(server, 'memory')).lazyfree_pending_objects === '0';
  });
}

/** `used_memory` less client buffers. `CLIENT LIST` has them as they are now, where `INFO` can be a second behind. */
async function dataBytes(server: Address) {
  await untilFreed(server);
  const redis = new Redis(server.port, server.host);
  try {
    const [memory, clients] = (await redis.multi().info('memory').client('LIST').exec())!.map(([, text]) => `${text}`);
    const clientBytes = [...clients!.matchAll(/ tot-mem=(\d+)/g)].reduce((sum, match) => sum + Number(match[1]), 0);
    return Number(parseInfo(memory!).used_memory) - clientBytes;
  } finally {
    redis.disconnect();
  }
}
