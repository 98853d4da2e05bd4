import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { Agent, type IncomingMessage, request } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { SpansBuffer } from '../../src/index.js';
import { type Address, info } from '../../scripts/redis-admin.js';
import { startRedisProcess } from '../../scripts/redis.js';
import { Arrivals } from './arrivals.js';
import { type Gateway, QUIET_MS } from './contestants.js';
import type { Traffic } from './traffic.js';

export const REQUESTS_AT_ONCE = 4;

const PATIENCE_MS = 120_000;
/** Loaded into each contestant. It tells the CPU time of all the process's threads, and does not keep it alive. */
const CPU_PROBE = `process.on('message', () => process.send(process.cpuUsage())); process.channel.unref();`;

export interface Passage {
  /** From the first request until the last span is out. */
  spansPerSecond: number;
  nodeCpuMicrosPerSpan: number;
  redisCpuMicrosPerSpan: number;
  /** Below 1 only under sampling. */
  arrivedShare: number;
}

export interface Contestant {
  /** Sends the traffic through, and measures it on its way. */
  measure(traffic: Traffic): Promise<Passage>;
  stop(): Promise<void>;
}

/** Starts a gateway with a Redis and a back end of its own. With `profile`, it leaves a CPU profile in that folder. */
export async function startContestant(gateway: Gateway, profile?: string): Promise<Contestant> {
  const server = await startRedisProcess();
  const arrivals = new Arrivals();
  const backEnd = await arrivals.startBackEnd(gateway.backEndDelayMs);
  const profiling = profile
    ? ['--cpu-prof', `--cpu-prof-dir=${profile}`, `--cpu-prof-name=${gateway.name}.cpuprofile`]
    : [];
  const child = startProcess([...profiling, ...gateway.args({ redis: server.url, backEnd: backEnd.url })]);
  arrivals.readLines(child.stdout);
  // Under sampling, only the buffer knows when the last span has been dealt with.
  const sampled = gateway.name === 'sampling' ? new SpansBuffer({ redis: server.url }) : undefined;

  async function pass({ requests, spanCount }: Traffic, url: string) {
    await postAll(`${url}/v1/traces`, requests);
    if (!sampled) return child.until('every span is out', 5, () => arrivals.ids.size >= spanCount);
    await sleep(QUIET_MS);
    await child.until('the buffer is empty', 50, async () => (await sampled.stats()).spans.buffered === 0);
  }

  return {
    async measure(traffic) {
      try {
        const url = await child.until('it listens', 20, () => /Listening on (\S+)\n/.exec(child.log())?.[1]);
        const [nodeBefore, redisBefore] = [await child.cpuMicros(), await redisCpuMicros(server)];
        const start = performance.now();
        await pass(traffic, url);
        const seconds = (performance.now() - start) / 1000;
        const [nodeAfter, redisAfter] = [await child.cpuMicros(), await redisCpuMicros(server)];
        return {
          spansPerSecond: traffic.spanCount / seconds,
          nodeCpuMicrosPerSpan: (nodeAfter - nodeBefore) / traffic.spanCount,
          redisCpuMicrosPerSpan: (redisAfter - redisBefore) / traffic.spanCount,
          arrivedShare: arrivals.check(traffic, !!sampled),
        };
      } catch (error) {
        throw new Error(`${gateway.label} failed. Its log:\n${child.log()}`, { cause: error });
      } finally {
        arrivals.ids.clear();
      }
    },
    async stop() {
      await child.stop();
      await sampled?.close();
      backEnd.stop();
      await server.stop();
    },
  };
}

function startProcess(args: string[]) {
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^(REDIS|SPANS_BUFFER)_/.test(name)));
  const probe = `data:text/javascript,${encodeURIComponent(CPU_PROBE)}`;
  const child = spawn(process.execPath, ['--import', probe, ...args], {
    env,
    stdio: ['ignore', 'pipe', 'pipe', 'ipc'],
  });
  const exited = once(child, 'exit');
  let log = '';
  child.stderr!.setEncoding('utf8').on('data', (text: string) => (log += text));

  return {
    stdout: child.stdout!,
    log: () => log,
    async cpuMicros() {
      child.send('cpu');
      const died = exited.then(() => Promise.reject(new Error('It has exited.')));
      const [{ user, system }] = (await Promise.race([once(child, 'message'), died])) as [NodeJS.CpuUsage];
      return user + system;
    },
    async until<T>(what: string, everyMs: number, read: () => T | Promise<T>) {
      for (const deadline = Date.now() + PATIENCE_MS; Date.now() < deadline; await sleep(everyMs)) {
        const value = await read();
        if (value) return value;
        if (child.exitCode !== null || child.signalCode !== null) break;
      }
      throw new Error(`Gave up waiting until ${what}.`);
    },
    async stop() {
      child.kill();
      await exited;
    },
  };
}

async function postAll(url: string, bodies: Buffer[]) {
  const queue = bodies.values();
  // A connection from the last run may be closing just now.
  const agent = new Agent({ keepAlive: true });
  const options = { agent, method: 'POST', headers: { 'content-type': 'application/x-protobuf' } };
  async function sender() {
    for (const body of queue) {
      const [response] = (await once(request(url, options).end(body), 'response')) as [IncomingMessage];
      if (response.resume().statusCode !== 200) throw new Error(`A request was answered with ${response.statusCode}.`);
    }
  }
  await Promise.all(Array.from({ length: REQUESTS_AT_ONCE }, sender)).finally(() => agent.destroy());
}

async function redisCpuMicros(server: Address) {
  const cpu = await info(server, 'cpu');
  return (Number(cpu.used_cpu_user) + Number(cpu.used_cpu_sys)) * 1e6;
}
