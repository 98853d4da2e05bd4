import { fork, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { buildSync } from 'esbuild';
import type { Random } from '../../bench/random.js';
import type { Ledger } from './ledger.js';
import type { Route } from './network.js';
import { ROLES, type Notice, type Order, type Role, type Trap, type WorkerSettings } from './protocol.js';
import type { Job, Source } from './source.js';

export const PROCESSES_PER_ROLE = 2;

const PROGRAMS = {
  worker: fileURLToPath(new URL('worker.ts', import.meta.url)),
  gateway: fileURLToPath(new URL('sampling/gateway.ts', import.meta.url)),
};
const CACHE_DIR = fileURLToPath(new URL('../../node_modules/.cache', import.meta.url));
const SINK_REFUSAL_RATE = 0.01;
const EXPECTED_ERRORS: Record<Role, string[]> = {
  writer: ['REDIS_UNAVAILABLE', 'BACKPRESSURE'],
  flusher: ['REDIS_UNAVAILABLE', 'LEASE_LOST', 'CALLBACK_FAILED'],
  gateway: ['REDIS_UNAVAILABLE', 'BACKPRESSURE', 'LEASE_LOST', 'BACK_END_FAILED'],
};

export class Worker {
  readonly process: ChildProcess;
  /** How often the buffer reported each error code. */
  readonly errors: Record<string, number> = {};
  isReady = false;
  trapsSprung = 0;
  /** Batches written, segments delivered, or requests accepted. */
  done = 0;
  job: Job | undefined;
  /** Of a gateway: where it listens, when it last got a request, and whether it is to get none. */
  url: string | undefined;
  sentAt = 0;
  isPaused = false;

  constructor(
    program: string,
    readonly settings: WorkerSettings,
    readonly route: Route,
  ) {
    this.process = fork(program, [JSON.stringify(settings)], {
      execArgv: [],
      serialization: 'advanced',
      stdio: ['ignore', 'pipe', 'pipe', 'ipc'],
    });
    this.process.stdout!.on('data', (marks: Buffer) => (this.trapsSprung += marks.length));
  }

  arm(trap: Trap | undefined) {
    this.send({ type: 'arm', trap });
  }

  send(order: Order) {
    // An order to a process that has just died fails, and its death is handled where it is seen.
    this.process.send(order, () => {});
  }
}

/** The processes. It feeds the writers, is the flushers' sink, and replaces any that is killed. */
export class Crew {
  /** Why the run cannot go on: a process ended by itself. */
  failure: Error | undefined;

  readonly #workers = new Set<Worker>();
  readonly #folder = bundlePrograms();
  #isStopping = false;

  constructor(
    private readonly settings: Omit<WorkerSettings, 'role' | 'connection'>,
    /** One for each process, and for those that replace it. */
    readonly routes: Route[],
    private readonly source: Source,
    private readonly ledger: Ledger,
    private readonly random: Random,
  ) {
    routes.forEach((route, i) => this.#start(ROLES[Math.floor(i / PROCESSES_PER_ROLE)]!, route));
  }

  ready(role: Role) {
    return [...this.#workers].filter((worker) => worker.isReady && worker.settings.role === role);
  }

  /** Gives the source's next batch to the writer that has been idle longest, if there is one. */
  dispatch() {
    const writer = this.ready('writer').find((worker) => !worker.job);
    if (!writer || this.source.isEmpty || this.source.isPaused) return false;
    writer.job = this.source.take()!;
    writer.send({ type: 'write', batch: writer.job.batch });
    this.#workers.delete(writer);
    this.#workers.add(writer);
    return true;
  }

  replaceAll() {
    for (const worker of this.#workers) worker.process.kill('SIGKILL');
  }

  async stop() {
    this.#isStopping = true;
    const closed = [...this.#workers].map((worker) => once(worker.process, 'close'));
    for (const worker of this.#workers) worker.process.kill('SIGKILL');
    await Promise.all(closed);
    for (const route of this.routes) route.close();
    rmSync(this.#folder, { recursive: true });
  }

  #start(role: Role, route: Route) {
    const program = join(this.#folder, role === 'gateway' ? 'gateway.mjs' : 'worker.mjs');
    const worker = new Worker(program, { ...this.settings, role, connection: route.connection }, route);
    let stderr = '';
    this.#workers.add(worker);
    worker.process.stderr!.on('data', (text) => (stderr += text));
    worker.process.on('message', (notice: Notice) => this.#hear(worker, notice));
    worker.process.on('close', (status, signal) => {
      this.#workers.delete(worker);
      worker.isReady = false;
      if (worker.job) this.source.giveBack(worker.job);
      if (signal !== 'SIGKILL') this.failure ??= new Error(`A ${role} ended with ${signal ?? status}:\n${stderr}`);
      else if (!this.#isStopping) this.#start(role, route);
    });
  }

  #hear(worker: Worker, notice: Notice) {
    switch (notice.type) {
      case 'ready':
        worker.isReady = true;
        worker.url = notice.url;
        if (worker.settings.role === 'flusher') worker.send({ type: 'clock', now: this.source.clock });
        return;
      case 'written':
        this.source.confirm(worker.job!);
        worker.job = undefined;
        worker.done++;
        for (const flusher of this.ready('flusher')) flusher.send({ type: 'clock', now: this.source.clock });
        return;
      case 'store': {
        // A segment that the sink refused every time would not be a healthy one.
        const ok = notice.segment.attempt > 1 || !this.random.chance(SINK_REFUSAL_RATE);
        worker.done++;
        this.ledger.receive(notice.segment, ok);
        return worker.send({ type: 'stored', id: notice.id, ok });
      }
      case 'deadLetter':
        this.ledger.receiveDeadLetter(notice.segment);
        return worker.send({ type: 'stored', id: notice.id, ok: true });
      case 'error': {
        const { role } = worker.settings;
        worker.errors[notice.code] = (worker.errors[notice.code] ?? 0) + 1;
        if (EXPECTED_ERRORS[role].includes(notice.code)) return;
        return this.ledger.report('unexpected error', `${notice.code} in a ${role}: ${notice.message}`);
      }
    }
  }
}

/** A run starts hundreds of processes, and a bundle starts several times faster than TypeScript. */
function bundlePrograms() {
  mkdirSync(CACHE_DIR, { recursive: true });
  const outdir = mkdtempSync(join(CACHE_DIR, 'chaos-'));
  const target = { platform: 'node', format: 'esm', outExtension: { '.js': '.mjs' } } as const;
  buildSync({ entryPoints: PROGRAMS, outdir, bundle: true, packages: 'external', ...target });
  return outdir;
}
