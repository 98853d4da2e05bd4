// When a lease runs out with no word, any segment that its flusher held may have killed it. Each is then a suspect,
// and its attempt is excused. Only a crash in a trial, where one suspect runs alone, counts against a segment.
import type { Delivery } from './delivery.js';
import type { Leases } from './leases.js';
import type { Slots } from './slots.js';

/** By how much a group outgrows the last, and by how much each further crash lengthens the time that others wait. */
const GROWTH = 4;

/**
 * Runs a flusher's suspects apart from its other segments, without letting them hold those up for long. Wherever a
 * trial would cost too much, suspects run without one: a crash then counts against none, but narrows the field.
 */
export class Suspects {
  readonly #slots: Slots;
  readonly #leases: Leases;
  /** How long suspects of one crash may hold up other segments. */
  readonly #holdUpMs: number;
  /** The last group that ran, by the history of its members. */
  readonly #lastGroups = new Map<string, { size: number; tookMs: number }>();
  #waiting: Delivery[] = [];

  constructor(slots: Slots, leases: Leases) {
    this.#slots = slots;
    this.#leases = leases;
    this.#holdUpMs = Math.min(leases.leaseMs / 4, 1000);
  }

  add(suspect: Delivery): void {
    this.#waiting.push(suspect);
    if (!this.#slots.hasSuspects) void this.#runAll();
  }

  /** Runs suspects for about as long as a segment may wait, and hands back the rest, so that others get their turn. */
  async #runAll(): Promise<void> {
    const slots = this.#slots;
    slots.hasSuspects = true;
    await slots.until(() => !slots.isFilling);
    for (let endsAt = Infinity; this.#waiting.length > 0 && !slots.isStopped && performance.now() < endsAt;) {
      // One that has crashed a trial goes last, or it would take the others down with it every time.
      this.#waiting.sort((a, b) => a.countedAttempt - b.countedAttempt || crashesOf(a) - crashesOf(b));
      const alike = this.#waiting.filter((suspect) => historyOf(suspect) === historyOf(this.#waiting[0]!));
      // Most crashes are no segment's fault, so a crowd with a slow sink gets the benefit of the first doubt.
      if (crashesOf(alike[0]!) === 1 && this.#isTooSlow(slots.times.latencyMs, alike)) {
        this.#runAsUsual(alike);
        continue;
      }
      await slots.until(() => slots.waiting.length === 0);
      slots.isPaused = true;
      const startedAt = await this.#runSome(alike);
      slots.isPaused = false;
      slots.advance();
      endsAt = Math.min(endsAt, startedAt + slots.maxWaitMs);
    }
    slots.handBack(this.#waiting.splice(0));
    slots.hasSuspects = false;
    slots.advance();
  }

  /** Waits for the other callbacks to end, and then runs one suspect or a group. Returns when that wait ended. */
  async #runSome(alike: Delivery[]): Promise<number> {
    const slots = this.#slots;
    const [crashes, history] = [crashesOf(alike[0]!), historyOf(alike[0]!)];
    const waitMs = Math.min(this.#holdUpMs * GROWTH ** (crashes - 1), this.#leases.leaseMs);
    await slots.until(() => this.#areAllOlder(waitMs));
    // A crash must not take the acknowledgements of finished callbacks with it.
    await this.#leases.written();
    const startedAt = performance.now();
    // A callback that has outlasted a whole lease is taken to hang, and not to be about to crash.
    const isAlone = this.#areAllOlder(this.#leases.leaseMs);

    if (slots.isStopped || slots.free === 0) {
      slots.handBack(this.#waiting.splice(0));
    } else if (crashes === 1 && !isAlone) {
      this.#runAsUsual(alike);
    } else {
      const last = this.#lastGroups.get(history);
      const size = last && this.#isTooSlow(last.tookMs, alike) ? last.size * GROWTH : 1;
      const group = alike.slice(0, Math.min(size, slots.free));
      if (group.length === 1 && isAlone) await this.#runOnTrial(group[0]!, waitMs);
      else await this.#runTogether(group, waitMs);
      this.#lastGroups.set(history, { size: group.length, tookMs: performance.now() - startedAt });
    }
    return startedAt;
  }

  async #runOnTrial(suspect: Delivery, waitMs: number): Promise<void> {
    const slots = this.#slots;
    this.#remove([suspect]);
    if (!(await this.#leases.setOnTrial(suspect, true)) || slots.isStopped) return slots.handBack([suspect]);
    slots.start(suspect);
    await slots.until(() => this.#areAllOlder(waitMs));
    // Others are about to run, and until Redis knows that, it would blame this one for their crash.
    if (slots.running.has(suspect)) await this.#leases.setOnTrial(suspect, false);
    await this.#leases.written();
  }

  async #runTogether(group: Delivery[], waitMs: number): Promise<void> {
    // A crash then casts suspicion on this group only.
    this.#remove(group);
    this.#slots.handBack(this.#waiting.splice(0));
    await this.#leases.written();
    this.#runAsUsual(group);
    await this.#slots.until(() => this.#slots.waiting.length === 0 && this.#areAllOlder(waitMs));
  }

  #runAsUsual(suspects: Delivery[]): void {
    this.#remove(suspects);
    for (const suspect of suspects) this.#slots.add(suspect);
    this.#slots.isPaused = false;
    this.#slots.advance();
  }

  #remove(suspects: Delivery[]): void {
    const removed = new Set(suspects);
    this.#waiting = this.#waiting.filter((suspect) => !removed.has(suspect));
  }

  #isTooSlow(eachMs: number | undefined, suspects: Delivery[]): boolean {
    return (eachMs ?? 0) * suspects.length > this.#holdUpMs;
  }

  /** Whether every callback that still runs has done so for at least `ms`. */
  #areAllOlder(ms: number): boolean {
    const now = performance.now();
    for (const { since } of this.#slots.running) if (now - since < ms) return false;
    return true;
  }
}

function crashesOf({ record }: Delivery): number {
  return Math.max(record.excusedAttempts, 1);
}

function historyOf(suspect: Delivery): string {
  return `${suspect.countedAttempt} ${crashesOf(suspect)}`;
}
