import { setTimeout as sleep } from 'node:timers/promises';
import { Redis } from 'ioredis';

export interface Address {
  host: string;
  port: number;
}

/** Runs one command on a connection of its own, which no restart or failover can leave stale. Replies are RESP2. */
export async function send<T = string>(
  { host, port }: Address,
  command: string,
  ...args: (string | number | Buffer)[]
): Promise<T> {
  const redis = new Redis({ host, port, protocol: 2, enableReadyCheck: false, retryStrategy: () => null });
  // A failed connection also rejects the command.
  redis.on('error', () => {});
  try {
    return (await redis.call(command, ...args)) as T;
  } finally {
    redis.disconnect();
  }
}

export function parseInfo(text: string): Record<string, string> {
  return Object.fromEntries([...text.matchAll(/^([^#:\r\n]+):([^\r\n]*)/gm)].map((match) => [match[1], match[2]]));
}

export async function info(server: Address, section: string) {
  return parseInfo(await send(server, 'INFO', section));
}

/** Polls until `check` gives a truthy value. A check that throws counts as not yet. */
export async function until<T>(what: string, check: () => T | Promise<T>, timeoutMs = 60_000) {
  const deadline = Date.now() + timeoutMs;
  let cause: unknown;
  do {
    try {
      const value = await check();
      if (value) return value;
    } catch (error) {
      cause = error;
    }
    await sleep(25);
  } while (Date.now() < deadline);
  throw new Error(`Gave up after ${timeoutMs} ms of waiting until ${what}.`, { cause });
}
