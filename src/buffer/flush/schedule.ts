// When a flush claims. Each generator yields a pass whenever the slots have room, and goes on once they are filled.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Shard } from '../../store/prefix/keys.js';
import { outageDelayMs } from './flush-options.js';
import type { Pass } from './pass.js';
import type { Slots } from './slots.js';

/** Yields one pass again and again, until it has reached its limits or nothing more is due. */
export async function* untilDone(pass: Pass, slots: Slots): AsyncGenerator<Pass> {
  const isDone = (): boolean => !pass.canClaim && pass.lateShards.length === 0 && slots.hasStartedAll;
  for (;;) {
    await slots.until(() => isDone() || (pass.canClaim && slots.room() > 0));
    if (slots.isStopped || isDone()) return pass.finished();
    yield pass;
    if (!pass.canClaim) slots.releaseSetAside();
  }
}

/** Yields a new pass each time. It pauses when nothing is due, and backs off while Redis fails. */
export async function* untilStopped(
  beginPass: (without: Shard[]) => Promise<Pass>,
  slots: Slots,
  intervalMs: number,
  report: (error: Error) => void,
): AsyncGenerator<Pass> {
  // New passes go on without the shards that these still wait for.
  let unfinished: Pass[] = [];
  for (let failures = 0; !slots.isStopped;) {
    const pass = await beginPass(unfinished.flatMap(({ lateShards }) => lateShards)).catch((error: unknown) =>
      report(error instanceof Error ? error : new Error(String(error))),
    );
    if (pass) {
      yield pass;
      slots.releaseSetAside();
      unfinished = [...unfinished, pass].filter(({ lateShards }) => lateShards.length > 0);
    }
    failures = !pass || pass.error ? failures + 1 : 0;
    const pauseMs = failures > 0 ? outageDelayMs(failures) : intervalMs;
    // While one node is down, the shards on the others still have work.
    if (!pass?.hasMore) await sleep(pauseMs, undefined, { signal: slots.stopping.signal }).catch(() => {});
    await slots.until(() => slots.room() > 0);
  }
  await Promise.all(unfinished.map((pass) => pass.finished()));
}
