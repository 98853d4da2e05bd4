import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

/** A Collector can be asked for neither its CPU time nor its peak memory, so both come from Linux's /proc. */
export const CAN_MEASURE_PROCESSES = process.platform === 'linux';

const MICROS_PER_TICK = 10_000;
const PATIENCE_MS = 60_000;

/** Of all its threads, in and out of the kernel. */
export function cpuMicrosOf(pid: number) {
  const [user, system] = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1]!.split(' ').slice(11);
  return (Number(user) + Number(system)) * MICROS_PER_TICK;
}

export function peakMiBOf(pid: number) {
  return Number(/VmHWM:\s+(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))![1]) / 1024;
}

/** Starts a server, and waits until its log gives the port that it listens on. */
export async function startServer(command: string, args: string[], listening: RegExp) {
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^(REDIS|SPANS_BUFFER)_/.test(name)));
  const child = spawn(command, args, { env, stdio: ['ignore', 'ignore', 'pipe'] });
  await once(child, 'spawn');
  const exited = once(child, 'exit');
  let log = '';
  child.stderr.setEncoding('utf8').on('data', (text: string) => (log += text));
  const stop = async (signal: NodeJS.Signals = 'SIGKILL') => {
    child.kill(signal);
    await exited;
  };

  for (const deadline = Date.now() + PATIENCE_MS; child.exitCode === null && Date.now() < deadline; await sleep(25)) {
    const port = listening.exec(log)?.[1];
    if (port) return { pid: child.pid!, port: Number(port), log: () => log, stop };
  }
  await stop();
  throw new Error(`${command} did not start: ${log}`);
}
