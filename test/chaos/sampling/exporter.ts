import { request } from 'node:http';
import type { Random } from '../../../bench/random.js';
import type { Worker } from '../crew.js';
import type { Ledger } from '../ledger.js';
import { QUIET_MS } from '../protocol.js';
import type { TraceLedger } from './ledger.js';
import { createWave, type SentSpan } from './traffic.js';

const LATE_BY_WAVES = 5;
/** Longer than a gateway waits for Redis. */
const TIMEOUT_MS = 5000;
const RETRY_MS = 50;
const RETRYABLE_STATUSES = [429, 503];

interface Wave {
  startedAt: number;
  unconfirmed: number;
}

/** Sends OTLP requests as an exporter behind a load balancer does: one that fails goes out again, to any gateway. */
export class Exporter {
  readonly #waiting: { wave: Wave; body: Buffer }[] = [];
  /** Those with a request that no gateway has accepted yet, oldest first. */
  readonly #waves = new Set<Wave>();
  readonly #late: SentSpan[][] = [];
  readonly #sending = new Map<Worker, AbortController>();

  constructor(
    private readonly random: Random,
    private readonly traces: TraceLedger,
    private readonly report: Ledger['report'],
  ) {}

  get isEmpty() {
    return this.#waiting.length === 0;
  }

  get isAllStored() {
    return this.#waves.size === 0 && this.#late.length === 0;
  }

  /**
   * The gateways' flushers must not pass this time. No trace is then due before all its punctual spans are stored,
   * however long a fault holds them up, so the run can demand every error trace.
   */
  get clock() {
    const [oldest] = this.#waves;
    return (oldest?.startedAt ?? Date.now()) + QUIET_MS - 10;
  }

  /** The last waves have no new traces, and only bring the late spans of those before. */
  addWave(isLast: boolean) {
    const due = this.#late.splice(0, isLast ? Infinity : this.#late.length - LATE_BY_WAVES + 1).flat();
    const { traces, late, requests } = createWave(this.random, due, isLast ? 0 : undefined);
    for (const trace of traces) this.traces.expect(trace);
    if (!isLast) this.#late.push(late);
    const wave = { startedAt: Date.now(), unconfirmed: requests.length };
    if (requests.length > 0) this.#waves.add(wave);
    this.#waiting.push(...requests.map((body) => ({ wave, body })));
  }

  /** Sends the next request to an idle one of these gateways, and returns whether it could. */
  dispatch(gateways: Worker[]) {
    const idle = gateways.filter((gateway) => !this.#sending.has(gateway));
    if (idle.length === 0 || this.isEmpty) return false;
    void this.#send(idle.reduce((a, b) => (a.sentAt <= b.sentAt ? a : b)));
    return true;
  }

  /** Gives up the request that a gateway is working on. It may still store it. */
  giveUp(gateway: Worker) {
    this.#sending.get(gateway)?.abort();
  }

  async #send(gateway: Worker) {
    const job = this.#waiting.shift()!;
    const controller = new AbortController();
    const timer = setTimeout(() => controller.abort(), TIMEOUT_MS);
    this.#sending.set(gateway, controller);
    gateway.sentAt = performance.now();
    const status = await post(`${gateway.url}/v1/traces`, job.body, controller.signal);
    clearTimeout(timer);
    if (status === 200) {
      this.#sending.delete(gateway);
      gateway.done++;
      if (--job.wave.unconfirmed === 0) this.#waves.delete(job.wave);
      return;
    }
    if (status && !RETRYABLE_STATUSES.includes(status)) this.report('unexpected error', `a gateway answered ${status}`);
    this.#waiting.unshift(job);
    setTimeout(() => this.#sending.delete(gateway), RETRY_MS);
  }
}

/** Resolves to the status, or to nothing if the connection failed. */
function post(url: string, body: Buffer, signal: AbortSignal) {
  return new Promise<number | undefined>((resolve) => {
    request(url, { method: 'POST', headers: { 'content-type': 'application/x-protobuf' }, signal })
      .on('response', (response) => resolve(response.on('error', () => {}).resume().statusCode))
      .on('error', () => resolve(undefined))
      .end(body);
  });
}
