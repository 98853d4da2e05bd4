// One contestant's turn: new processes, a warm-up, and then a stretch of steady traffic that is measured.
import { once } from 'node:events';
import { Agent, type IncomingMessage, request } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { SpansBuffer } from '../../src/index.js';
import { info } from '../../scripts/redis-admin.js';
import { type BackEnd, findLoss, startBackEnd } from './arrivals.js';
import type { FleetTrace } from './fleet.js';
import { Gateway, LABELS, type Setup, type Surroundings } from './gateways.js';
import { cpuMicrosOf, peakMiBOf } from './processes.js';
import type { Traffic } from './traffic.js';

/** A trace that is due must be out this long afterwards, if its gateway keeps up. */
const LEEWAY_MS = 2000;
const PATIENCE_MS = 60_000;

export interface Turn extends Setup {
  traffic: Traffic;
  warmUpMs: number;
  measuredMs: number;
  /** Gives up on a gateway that answers this late, or has not passed its traces on this long after the traffic's end. */
  patienceMs?: number;
}

export type Passage = Awaited<ReturnType<typeof measureTurn>>;

/** The gateway refused spans, or answered or forwarded them too late. */
export class FellBehind extends Error {}

export async function withGateway<T>(
  setup: Setup,
  surroundings: Omit<Surroundings, 'backEndUrl'>,
  use: (gateway: Gateway, backEnd: BackEnd, post: (body: Buffer) => Promise<void>) => Promise<T>,
) {
  const [gateway, backEnd] = [new Gateway(), await startBackEnd()];
  const agent = new Agent({ keepAlive: true, scheduling: 'fifo' });
  const options = { agent, method: 'POST', headers: { 'content-type': 'application/x-protobuf' } };
  async function post(body: Buffer) {
    const sent = request(`http://127.0.0.1:${gateway.port}/v1/traces`, options).on('error', () => {});
    const [response] = (await once(sent.end(body), 'response')) as [IncomingMessage];
    if (response.resume().statusCode !== 200) throw new FellBehind(`A request got the status ${response.statusCode}.`);
  }
  try {
    await gateway.start(setup, { ...surroundings, backEndUrl: backEnd.url });
    return await use(gateway, backEnd, post);
  } catch (error) {
    throw new Error(`${LABELS[setup.name]} failed. Its log:\n${gateway.log}`, { cause: error });
  } finally {
    agent.destroy();
    await gateway.stop();
    backEnd.stop();
  }
}

export function measureTurn(turn: Turn, surroundings: Omit<Surroundings, 'backEndUrl'>) {
  return withGateway(turn, surroundings, async (gateway, backEnd, post) => {
    const sender = new Sender(turn, post);
    await sender.sendUntil(turn.warmUpMs);
    const before = await readMeters(gateway);
    const { spans, answersMs } = await sender.sendUntil(turn.warmUpMs + turn.measuredMs);
    const after = await readMeters(gateway);
    const held = await readHeld(gateway);
    await sender.finish();

    const pids = Object.entries(gateway.pids);
    const parts = pids.map(([part, pid], index) => ({
      part,
      cpuMicros: (after.cpuMicros[index]! - before.cpuMicros[index]!) / spans,
      peakMiB: peakMiBOf(pid),
    }));
    return {
      parts,
      figures: {
        cpuMicros: parts.reduce((sum, { cpuMicros }) => sum + cpuMicros, 0),
        peakMiB: parts.reduce((sum, { peakMiB }) => sum + peakMiB, 0),
        slowAnswerMs: answersMs.sort((a, b) => a - b)[Math.floor(answersMs.length * 0.99)]!,
        replicatedBytes: (after.replicatedBytes - before.replicatedBytes) / spans,
        ...held,
      },
      ...(await checkArrivals(turn, backEnd)),
    };
  });
}

/** Sends each request at its time, whether or not the earlier ones have been answered. */
class Sender {
  readonly #startedAt = performance.now();
  readonly #unanswered = new Set<Promise<void>>();
  #next = 0;
  #failure: Error | undefined;

  constructor(
    private readonly turn: Turn,
    private readonly post: (body: Buffer) => Promise<void>,
  ) {}

  /** The times of the answers fill in as they come. */
  async sendUntil(endMs: number) {
    const { traffic, warmUpMs, patienceMs: given = PATIENCE_MS } = this.turn;
    // A new process is slow until its code is compiled.
    const patienceMs = endMs <= warmUpMs ? Math.max(given, warmUpMs / 2) : given;
    const sent = { spans: 0, answersMs: [] as number[] };
    for (let next; (next = traffic.requests[this.#next]) && next.atMs < endMs; this.#next++) {
      const dueAt = this.#startedAt + next.atMs;
      await sleep(Math.max(0, dueAt - performance.now()));
      if (this.#failure) throw this.#failure;
      sent.spans += next.spans;
      const answer = this.post(next.body())
        .then(() => {
          sent.answersMs.push(performance.now() - dueAt);
          if (sent.answersMs.at(-1)! > patienceMs) throw new FellBehind(`An answer took over ${patienceMs} ms.`);
        })
        .catch((error: Error) => void (this.#failure ??= error))
        .finally(() => this.#unanswered.delete(answer));
      this.#unanswered.add(answer);
    }
    await sleep(Math.max(0, this.#startedAt + endMs - performance.now()));
    return sent;
  }

  async finish() {
    await Promise.all(this.#unanswered);
    if (this.#failure) throw this.#failure;
  }
}

async function readMeters({ pids, redis }: Gateway) {
  const cpuMicros = Object.values(pids).map(cpuMicrosOf);
  return { cpuMicros, replicatedBytes: redis ? Number((await info(redis, 'replication')).master_repl_offset) : 0 };
}

/** What Redis holds now. Its memory is what it has gained since its start, less its buffers for replicas. */
async function readHeld({ redis }: Gateway) {
  if (!redis) return { heldSpans: 0, redisBytes: 0 };
  const buffer = await SpansBuffer.open({ redis: redis.url });
  const [{ spans }, memory] = await Promise.all([buffer.stats(), info(redis, 'memory')]).finally(() => buffer.close());
  const spent = ['used_memory_startup', 'mem_total_replication_buffers', 'mem_clients_normal'];
  const bytes = spent.reduce((rest, name) => rest - Number(memory[name] ?? 0), Number(memory.used_memory));
  return { heldSpans: spans.buffered, redisBytes: bytes / Math.max(spans.buffered, 1) };
}

/** Looks at the traces that fell due while the traffic ran. Gives those that were kept, of those that came in time. */
async function checkArrivals(turn: Turn, backEnd: BackEnd) {
  const { traffic, samples, waitMs, warmUpMs, measuredMs, patienceMs = PATIENCE_MS } = turn;
  const dueBy = (ms: number) => traffic.traces.filter(({ lastMs }) => lastMs + waitMs <= warmUpMs + measuredMs + ms);
  // A sampler may judge a trace without its spans that came after the wait.
  const isInTime = ({ firstMs, lastMs }: FleetTrace) => lastMs - firstMs < waitMs * 0.9;
  const mustBeKept = (trace: FleetTrace) => !samples || (trace.isNotable && isInTime(trace));

  // Once the traces that must be kept are out, so are any that fell due well before them.
  const due = dueBy(0);
  for (const deadline = Date.now() + patienceMs; ; await sleep(100)) {
    const isOverdue = Date.now() > deadline;
    const loss = findLoss(due, backEnd.arrivals(), mustBeKept);
    if (!loss) break;
    if (isOverdue) throw new FellBehind(`Only ${loss}`);
  }
  const arrivals = backEnd.arrivals();
  const judged = dueBy(-LEEWAY_MS).filter(isInTime);
  return { judged: judged.length, kept: new Set(judged.map(({ id }) => id).filter((id) => arrivals.has(id))) };
}
