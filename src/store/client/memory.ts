import type { Connection } from './connection.js';
import { isLasting } from './redis-errors.js';

/** Each field is absent where the node does not say. */
export interface NodeMemory {
  /** What counts against `maxmemory`, which the buffers for replicas and for the AOF do not. */
  usedBytes: number | undefined;
  /** 0 without a limit. */
  maxBytes: number | undefined;
  policy: string | undefined;
}

/** Reads each primary's memory from INFO, which most hosts allow where they forbid CONFIG. */
export function readMemory(connection: Connection): Promise<NodeMemory[]> {
  return connection.call(async () => {
    const replies = await Promise.all(
      connection.primaries().map((node) =>
        node.info('memory').catch((error: unknown) => {
          if (isLasting(error)) return '';
          throw error;
        }),
      ),
    );
    return replies.map(parseMemory);
  });
}

/** The sums over the nodes that say how much they use, or null if none does. */
export function totalMemory(nodes: readonly NodeMemory[]): { usedBytes: number; maxBytes: number } | null {
  const known = nodes.filter(({ usedBytes }) => usedBytes !== undefined);
  const sum = (field: 'usedBytes' | 'maxBytes'): number => known.reduce((total, node) => total + (node[field] ?? 0), 0);
  return known.length > 0 ? { usedBytes: sum('usedBytes'), maxBytes: sum('maxBytes') } : null;
}

function parseMemory(info: string): NodeMemory {
  const field = (name: string): string | undefined => new RegExp(`^${name}:(\\S+)`, 'm').exec(info)?.[1];
  const bytes = (name: string): number | undefined =>
    /^\d+$/.test(field(name) ?? '') ? Number(field(name)) : undefined;
  const used = bytes('used_memory');
  const usedBytes = used && Math.max(used - (bytes('mem_not_counted_for_evict') ?? 0), 0);
  return { usedBytes, maxBytes: bytes('maxmemory'), policy: field('maxmemory_policy') };
}
