// Everything in one Redis as JSON, and back.
import type { Redis } from 'ioredis';

export interface Snapshot {
  /** Unix milliseconds. */
  takenAt: number;
  /** Values are in base64: a hash's by field, and a sorted set's members beside their scores. */
  keys: { name: string; type: string; entries: [string, string][] }[];
}

export async function takeSnapshot(redis: Redis): Promise<Snapshot> {
  const keys: Snapshot['keys'] = [];
  for (const name of (await redis.keys('*')).sort()) {
    const type = await redis.type(name);
    const entries = (await read(redis, name, type)).map(([label, value]): [string, string] => [
      label,
      value.toString('base64'),
    ]);
    keys.push({ name, type, entries });
  }
  return { takenAt: Date.now(), keys };
}

async function read(redis: Redis, name: string, type: string): Promise<[string, Buffer][]> {
  if (type === 'string') return [['', (await redis.getBuffer(name))!]];
  if (type === 'hash') return Object.entries(await redis.hgetallBuffer(name));
  const flat = await redis.zrangeBuffer(name, 0, -1, 'WITHSCORES');
  return flat.flatMap((member, i) => (i % 2 ? [] : [[flat[i + 1]!.toString(), member]]));
}

/** Restores a snapshot as if it had just been taken: the times that follow Redis's clock move forward. */
export async function restoreSnapshot(redis: Redis, { takenAt, keys }: Snapshot) {
  const elapsedMs = Date.now() - takenAt;
  for (const { name, type, entries } of keys) {
    for (const [label, base64] of entries) {
      const value = Buffer.from(base64, 'base64');
      const followsClock = /\}:(leases|tokens|expiries|sweeps)$/.test(name);
      if (type === 'string') await redis.set(name, value);
      else if (type === 'zset') await redis.zadd(name, followsClock ? Number(label) + elapsedMs : label, value);
      else await redis.hset(name, label, moveTimes(name.endsWith(':gathered') ? 'gathered ' : label, value, elapsedMs));
    }
    await redis.expire(name, 3600);
  }
}

function moveTimes(field: string, value: Buffer, byMs: number) {
  if (field === 'keptUntil' || field === 'bySegmentUntil') return String(Number(value) + byMs);
  const isNode = field.startsWith('node ') && value.length >= 20;
  const offsets =
    field === '' ? [0, 24] : field === 'trace ' ? [17, 25] : field === 'gathered ' ? [39, 47] : isNode ? [31, 39] : [];
  for (const offset of offsets) value.writeDoubleBE(value.readDoubleBE(offset) + byMs, offset);
  if (field === 'gathered ' && value.readUInt32BE(3) > 1) {
    // A fork's rows follow its timeouts, its root's id, two texts with their sizes, and a time. Each ends with an expiry.
    const sizesAt = value.indexOf(0, 56 + value[55]!) + 1;
    const rowsAt = sizesAt + 8 + value.readUInt32BE(sizesAt) + value.readUInt32BE(sizesAt + 4) + 8;
    for (let at = rowsAt + 15; at < value.length; at += 23) value.writeDoubleBE(value.readDoubleBE(at) + byMs, at);
  }
  return value;
}
