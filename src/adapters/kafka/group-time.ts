import type { Progress } from './progress.js';

/** September 2001. An earlier timestamp is unset (-1 or 0), or counts seconds. */
const EARLIEST_TIMESTAMP = 1e12;
/** How far a timestamp may lie before a time that the group has passed, and still be believed. */
const MAX_DISORDER_MS = 60_000;

export interface PartitionState extends Progress {
  /** The topic and the partition, as a message would name them. */
  name: string;
  /** The offset that the group reads next. */
  next: bigint;
  /** The high watermark. */
  end: bigint;
}

export interface Timing extends Progress {
  /** The time from which the messages' deadlines count. */
  stamp: number;
}

interface Track {
  readUntil: number;
  /** The partition ended here at this time. Reaching it proves progress without any timestamp. */
  goal: { end: bigint; at: number };
}

/**
 * The time up to which a consumer group has read all of its partitions. Whatever is uncertain makes this time earlier
 * and stamps later, so that doubt delays a segment and does not cut it. `wall` is the wall clock at each call.
 */
export class GroupTime {
  readonly #maxHoldMs: number;
  readonly #timeoutMs: number;

  #tracks = new Map<string, Track>();
  #readUntil = 0;
  #latestStamp = 0;
  /** Each rise of `#latestStamp` in the last `maxHoldMs`, oldest first. */
  readonly #rises: { stamp: number; at: number }[] = [];
  #releasedUntil = 0;

  /** `timeoutMs` is the longest time from a stamp to its deadline. */
  constructor({ maxHoldMs, timeoutMs }: { maxHoldMs: number; timeoutMs: number }) {
    this.#maxHoldMs = maxHoldMs;
    this.#timeoutMs = timeoutMs;
  }

  /** Takes the state of every partition. `wall` is from before their ends were read. */
  observe(partitions: readonly PartitionState[], wall: number): void {
    this.#tracks = new Map(partitions.map((state) => [state.name, advance(this.#tracks.get(state.name), state, wall)]));
    this.#readUntil = Math.max(this.#readUntil, this.slowest()?.readUntil ?? 0);
    for (const { latestStamp } of partitions) this.#noteStamp(Math.min(latestStamp, wall), wall);
  }

  /** The time up to which every partition has been read, or 0. Unlike `now`, it waits for any length of time. */
  get readUntil(): number {
    return this.#readUntil;
  }

  get latestStamp(): number {
    return this.#latestStamp;
  }

  /** The time up to which every partition but this one has been read. Infinity if there is no other. */
  readUntilWithout(name: string): number {
    return Math.max(this.#readUntil, this.slowest(name)?.readUntil ?? Infinity);
  }

  /** The time against which deadlines are read. */
  now(wall: number): number {
    // Without this release, a partition that nobody reads would hold every segment until it expired.
    while (this.#rises[0] && this.#rises[0].at + this.#maxHoldMs <= wall) {
      this.#releasedUntil = this.#rises[0].stamp + this.#timeoutMs;
      this.#rises.shift();
    }
    return Math.min(wall, Math.max(this.#readUntil, this.#releasedUntil));
  }

  /** The partition that the clock has stopped waiting for, if any. */
  leftBehind(wall: number): string | undefined {
    const isLagging = this.#readUntil + this.#maxHoldMs <= wall;
    return isLagging && this.now(wall) > this.#readUntil ? this.slowest()?.name : undefined;
  }

  /** Times consecutive messages of one partition. `atEnd` says that none follows them yet. */
  time(timestamps: readonly number[], atEnd: boolean, wall: number): Timing {
    const isCredible = (timestamp = NaN): boolean => this.isCredible(timestamp, wall);
    const credible = timestamps.filter(isCredible).sort((a, b) => a - b);

    // Its neighbours date a message without a credible timestamp, but the partition's last may be brand new.
    const latest = atEnd && !isCredible(timestamps.at(-1)) ? wall : (credible.at(-1) ?? wall);
    // A stamp behind the clock would make its segment due before the rest of it could arrive.
    const stamp = Math.max(latest, this.now(wall));
    this.#noteStamp(stamp, wall);

    // The median, so that a few wrong timestamps cannot carry the clock past unread messages.
    const readUntil = credible[Math.floor((credible.length - 1) / 2)] ?? 0;
    return { stamp, readUntil, latestStamp: this.#latestStamp };
  }

  isCredible(timestamp: number, wall: number): boolean {
    return timestamp >= Math.max(EARLIEST_TIMESTAMP, this.#readUntil - MAX_DISORDER_MS) && timestamp <= wall;
  }

  slowest(except?: string): { name: string; readUntil: number } | undefined {
    let slowest;
    for (const [name, { readUntil }] of this.#tracks) {
      if (name !== except && (!slowest || readUntil < slowest.readUntil)) slowest = { name, readUntil };
    }
    return slowest;
  }

  #noteStamp(stamp: number, wall: number): void {
    if (stamp <= this.#latestStamp) return;
    this.#latestStamp = stamp;
    // One entry a second keeps the list short, however many batches there are.
    const last = this.#rises.at(-1);
    if (last && wall - last.at < 1000) last.stamp = stamp;
    else this.#rises.push({ stamp, at: wall });
  }
}

function advance(track: Track | undefined, { next, end, readUntil }: PartitionState, wall: number): Track {
  const goal = { end, at: wall };
  if (next >= end) return { readUntil: wall, goal };

  const known = Math.max(track?.readUntil ?? 0, Math.min(readUntil, wall));
  if (track && next >= track.goal.end) return { readUntil: Math.max(known, track.goal.at), goal };
  return { readUntil: known, goal: track?.goal ?? goal };
}
