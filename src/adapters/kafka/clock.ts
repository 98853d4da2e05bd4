import { checkBoolean, checkFunction, checkInteger, checkObject, MAX_TIMER_MS } from '../../buffer/checks.js';
import { InvalidOptionError, messageOf, quote } from '../../errors.js';
import type { SpansBuffer } from '../../index.js';
import type { KafkaAdmin } from './client.js';
import { isMissingTopic } from './failures.js';
import { GroupTime } from './group-time.js';
import { reportLag, stopReportingLag } from './metrics.js';
import { checkName, checkTopics, INPUT_TOPIC } from './names.js';
import { OffsetReader, type Standing } from './offsets.js';
import { emitWarning, Warnings } from './warnings.js';

const STANDSTILL_MS = 30_000;
/** A reading that takes this long has waited for a broker. */
const SLOW_READING_MS = 3000;
const MAX_GRACE_MS = 5000;
const WATCH_INTERVAL_MS = 1000;
/** The pause between readings while a partition waits for the next one. */
const HURRIED_INTERVAL_MS = 100;

export interface KafkaClockOptions {
  /** A connected admin client, best from `connectKafkaAdmin`. The clock only reads offsets with it. */
  admin: KafkaAdmin;
  /** The consumer group that fills the buffer. */
  groupId: string;
  /** Every topic that the group subscribes to. Default `['ingest-spans']`. */
  topics?: readonly string[] | undefined;
  /** Whether a partition without a commit is read from its start. Default true. */
  fromBeginning?: boolean | undefined;
  /** The pause between two readings of the offsets. Default 1000. */
  intervalMs?: number | undefined;
  /** The longest that a quiet segment waits for a lagging partition. Default 600 000, or half of `ttlMs` if less. */
  maxHoldMs?: number | undefined;
  /** Hears of whatever holds segments up. Defaults to `process.emitWarning`. */
  onWarning?: ((message: string) => void) | undefined;
}

/** The time up to which a consumer group has put its topics into Redis, whichever processes read them. */
export class KafkaClock {
  /** Resolves after a first reading of the group's offsets, and rejects if that fails. */
  static async start(buffer: SpansBuffer, options: KafkaClockOptions): Promise<KafkaClock> {
    const clock = KafkaClock.create(buffer, options);
    await clock.#read();
    clock.run();
    return clock;
  }

  /** @internal A clock that has checked its options, and does nothing until `run`. */
  static create(buffer: SpansBuffer, options: KafkaClockOptions): KafkaClock {
    return new KafkaClock(buffer, options);
  }

  /** Unix milliseconds, or 0 until every partition has been heard of. Give it to `startFlusher` as `now`. */
  readonly now = (): number => this.time.now(Date.now());

  /** @internal */
  readonly time: GroupTime;
  /** @internal */
  readonly topics: readonly string[];
  /** @internal */
  readonly maxHoldMs: number;
  /** @internal */
  readonly warnings: Warnings;
  /** @internal */
  isStopped = false;

  readonly #buffer: SpansBuffer;
  readonly #groupId: string;
  readonly #offsets: OffsetReader;
  readonly #intervalMs: number;
  readonly #listeners: ((standings: Standing[]) => void)[] = [];
  /** When the group last got further, by the wall clock. */
  #movedAt = Date.now();
  #failure: string | undefined;
  #graceEndsAt: number | undefined;
  #isHurried = false;
  #ticker: NodeJS.Timeout | undefined;
  #watcher: NodeJS.Timeout | undefined;

  private constructor(buffer: SpansBuffer, options: KafkaClockOptions) {
    checkObject('options', options);
    const { ttlMs, timeoutMs, rootTimeoutMs } = buffer.options;
    const {
      admin,
      groupId,
      topics = [INPUT_TOPIC],
      fromBeginning = true,
      intervalMs = 1000,
      maxHoldMs = Math.min(600_000, Math.ceil(ttlMs / 2)),
      onWarning = emitWarning,
    } = options;
    if (typeof admin?.fetchOffsets !== 'function')
      throw new InvalidOptionError('admin', 'must be a Kafka admin client.');
    checkName('groupId', groupId);
    checkTopics(topics);
    checkBoolean('fromBeginning', fromBeginning);
    checkInteger('intervalMs', intervalMs, 1, MAX_TIMER_MS);
    checkInteger('maxHoldMs', maxHoldMs, 1);
    if (maxHoldMs >= ttlMs) {
      throw new InvalidOptionError('maxHoldMs', `must be below the buffer's ttlMs (${ttlMs}), or held spans expire.`);
    }
    checkFunction('onWarning', onWarning);

    this.time = new GroupTime({ maxHoldMs, timeoutMs: Math.max(timeoutMs, rootTimeoutMs) });
    this.topics = [...topics];
    this.maxHoldMs = maxHoldMs;
    this.warnings = new Warnings((message) => this.isStopped || onWarning(message));
    this.#buffer = buffer;
    this.#groupId = groupId;
    this.#offsets = new OffsetReader(admin, { groupId, topics: this.topics, fromBeginning });
    this.#intervalMs = intervalMs;
  }

  /** Stops reading offsets. The admin client stays connected. */
  stop(): void {
    this.isStopped = true;
    clearTimeout(this.#ticker);
    clearInterval(this.#watcher);
    stopReportingLag(this.#lagMs);
    if (this.#buffer.statsClock === this.now) this.#buffer.statsClock = undefined;
  }

  /** @internal Reads the offsets from now on, whether or not that succeeds. */
  run(): void {
    this.#buffer.statsClock = this.now;
    this.#isHurried = !this.time.slowest();
    this.#schedule();
    // A timer of its own, because a reading can hang.
    this.#watcher = setInterval(() => this.#watch(), WATCH_INTERVAL_MS).unref();
    this.#watch();
  }

  /** @internal */
  onReading(listener: (standings: Standing[]) => void): void {
    this.#listeners.push(listener);
  }

  /** @internal Hears of each reading that finds a topic missing. */
  onMissingTopic: (() => void) | undefined;

  /** @internal Has the next reading made soon. */
  hurry(): void {
    if (this.#isHurried) return;
    this.#isHurried = true;
    if (this.#ticker) this.#schedule();
  }

  readonly #lagMs = (): number => Date.now() - (this.time.readUntil || this.#movedAt);

  #schedule(): void {
    clearTimeout(this.#ticker);
    const isHurried = this.#isHurried && !this.#failure;
    const delayMs = isHurried ? Math.min(HURRIED_INTERVAL_MS, this.#intervalMs) : this.#intervalMs;
    if (!this.isStopped) this.#ticker = setTimeout(() => void this.#poll(), delayMs).unref();
  }

  async #poll(): Promise<void> {
    this.#ticker = undefined;
    this.#isHurried = false;
    this.#failure = await this.#read().then(
      () => undefined,
      (error: unknown) => {
        if (isMissingTopic(error)) this.onMissingTopic?.();
        return messageOf(error);
      },
    );
    this.#schedule();

    this.warnings.set('offsets', this.#failure && `The Kafka clock stands still. ${this.#failure}`);
    const partition = this.time.leftBehind(Date.now());
    this.warnings.set(
      'hold',
      partition && `Segments have waited maxHoldMs for ${partition}, and are now flushed without it. Some may be cut.`,
    );
  }

  async #read(): Promise<void> {
    const [wall, before] = [Date.now(), this.time.readUntil];
    const standings = await this.#offsets.read();
    if (this.#isInGrace(wall)) return;
    this.time.observe(standings, wall);
    if (this.time.readUntil > before) this.#movedAt = Date.now();
    for (const listener of this.#listeners) listener(standings);
  }

  /** After an outage a partition looks fully read, while its producers have yet to send what they held back. */
  #isInGrace(startedAt: number): boolean {
    const now = Date.now();
    const wasSlow = now - startedAt >= SLOW_READING_MS && this.#graceEndsAt === undefined;
    if ((this.#failure || wasSlow) && this.time.readUntil > 0) {
      this.#graceEndsAt = now + Math.min(this.#buffer.options.rootTimeoutMs / 2, MAX_GRACE_MS);
    } else if (startedAt >= (this.#graceEndsAt ?? 0)) this.#graceEndsAt = undefined;
    return this.#graceEndsAt !== undefined;
  }

  #watch(): void {
    reportLag(this.#lagMs, { prefix: this.#buffer.options.keyPrefix, group: this.#groupId });
    const isStill = Date.now() - this.#movedAt >= STANDSTILL_MS + this.#intervalMs;
    this.warnings.set('standstill', isStill && this.#describeStandstill());
  }

  #describeStandstill(): string {
    const awaited = this.time.slowest()?.name ?? this.topics.map(quote).join(', ');
    const cause = this.#failure ?? 'Its consumer may be stuck, paused or gone, or a transaction may be open on it.';
    return `The Kafka clock has stood still for ${STANDSTILL_MS / 1000} s, and segments wait for ${awaited}. ${cause}`;
  }
}
