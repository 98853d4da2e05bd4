import { BackpressureError, quote } from '../../errors.js';
import { readMemory, type NodeMemory } from '../../store/client/memory.js';
import { RETRY_AFTER_MS } from '../../store/client/redis-errors.js';
import { readCounts } from '../../store/scripts/stats.js';
import { forgetVerdicts } from '../../store/scripts/verdicts.js';
import type { Store } from '../../store/store.js';
import type { Events } from '../events.js';
import type { Settings } from '../options.js';

const LOOK_AGAIN_AFTER_MS = 250;
/** A node that does not answer must not hold up spans for the others. */
const MAX_WAIT_MS = 500;
/** From this share of the memory limit in use, verdicts may take that share of it. */
const VERDICT_SHARES = [
  [0.9, 0.02],
  [0.5, 0.2],
] as const;

/** Refuses spans before Redis is full or the flushers are far behind. It looks only when spans arrive. */
export class Backpressure {
  readonly #store: Store;
  readonly #settings: Settings;
  readonly #events: Events;
  #looking: Promise<void> | undefined;
  #hasRoomUntil = 0;

  constructor(store: Store, settings: Settings, events: Events) {
    this.#store = store;
    this.#settings = settings;
    this.#events = events;
  }

  /** Returns nothing to wait for while the last look found room. A refusal is never remembered. */
  check(now: number | undefined): Promise<void> | undefined {
    if (performance.now() < this.#hasRoomUntil) return undefined;
    return (this.#looking ??= this.#look(now).finally(() => (this.#looking = undefined)));
  }

  async #look(now: number | undefined): Promise<void> {
    let timer: NodeJS.Timeout | undefined;
    const timeout = new Promise<null>((resolve) => (timer = setTimeout(resolve, MAX_WAIT_MS, null)));
    // Any other failure will show in the write itself.
    const refusals = [this.#memoryRefusal(), this.#backlogRefusal(now)].map((look) => look.catch(() => undefined));
    const found = await Promise.race([Promise.all(refusals), timeout]);
    clearTimeout(timer);

    const refusal = found?.find(Boolean);
    if (refusal) throw refusal;
    this.#hasRoomUntil = performance.now() + (found ? LOOK_AGAIN_AFTER_MS : this.#settings.commandTimeoutMs);
  }

  async #memoryRefusal(): Promise<BackpressureError | undefined> {
    const nodes = await this.#makeRoom(await readMemory(this.#store.connection));
    const risk = nodes.map(riskOf).find(Boolean);
    if (risk) this.#events.warnOnce(risk);

    const { maxMemoryRatio } = this.#settings;
    const full = nodes
      .map(({ usedBytes = 0, maxBytes = 0 }) => ({ usedBytes, maxBytes }))
      .find(({ usedBytes, maxBytes }) => maxBytes > 0 && usedBytes > maxBytes * maxMemoryRatio);
    if (!full) return undefined;
    return new BackpressureError(
      full.usedBytes >= full.maxBytes ? 'maxmemory' : 'memory',
      RETRY_AFTER_MS,
      `Redis uses ${full.usedBytes} of its ${full.maxBytes} bytes of maxmemory, and maxMemoryRatio is ${maxMemoryRatio}.`,
    );
  }

  /** Remembered verdicts give way to spans. Resolves with the memory as it is afterwards. */
  async #makeRoom(nodes: NodeMemory[]): Promise<NodeMemory[]> {
    const limits = nodes.map(({ maxBytes = 0 }) => maxBytes * this.#settings.maxMemoryRatio || Infinity);
    const fullness = Math.max(...nodes.map(({ usedBytes = 0 }, index) => usedBytes / limits[index]!));
    const share = VERDICT_SHARES.find(([from]) => fullness > from)?.[1];
    if (!share || this.#settings.groupBy !== 'trace') return nodes;
    const limitBytes = Math.min(...limits) * nodes.length;
    const forgotten = await forgetVerdicts(this.#store, share * limitBytes, (fullness - 1) * limitBytes);
    return forgotten > 0 ? readMemory(this.#store.connection) : nodes;
  }

  async #backlogRefusal(now: number | undefined): Promise<BackpressureError | undefined> {
    const { maxBacklogSegments } = this.#settings;
    if (maxBacklogSegments === Infinity) return undefined;
    const { due, claimed } = (await readCounts(this.#store, now)).segments;
    if (due + claimed <= maxBacklogSegments) return undefined;
    return new BackpressureError(
      'backlog',
      RETRY_AFTER_MS,
      `${due + claimed} segments wait for delivery, and maxBacklogSegments is ${maxBacklogSegments}.`,
    );
  }
}

/** What is unsafe about a node's memory, or cannot be checked. A node without a limit evicts nothing. */
function riskOf({ usedBytes, maxBytes, policy }: NodeMemory): string | undefined {
  if (maxBytes === 0) return undefined;
  const risks: string[] = [];
  if (maxBytes === undefined || usedBytes === undefined) {
    risks.push(
      `Redis's INFO does not give ${maxBytes === undefined ? 'maxmemory' : 'used_memory'}, so maxMemoryRatio cannot be ` +
        'checked. Set maxBacklogSegments, to have spans refused before Redis is full.',
    );
  }
  if (policy === undefined) {
    risks.push("Redis's maxmemory-policy cannot be checked. Set it to noeviction: any other can evict buffered spans.");
  } else if (policy !== 'noeviction') {
    risks.push(`Redis's maxmemory-policy is ${quote(policy)}, which can evict buffered spans. Set it to noeviction.`);
  }
  return risks.join(' ') || undefined;
}
