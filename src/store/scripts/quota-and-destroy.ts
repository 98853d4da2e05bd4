import { toStoredId } from '../encoding/names.js';
import type { Store } from '../store.js';

export interface Quota {
  spans: number;
  windowMs: number;
}

/** Returns 0 if the project may send these spans, or else the milliseconds until it may. */
export function takeQuota(store: Store, projectId: string, spans: number, quota: Quota): Promise<number> {
  const project = toStoredId(projectId);
  const request = { spans, limit: quota.spans, windowMs: quota.windowMs };
  return store.run('take-quota', store.keys.shardOf(project).quota(project), request);
}

/** Deletes a prefix. Quotas, and traces that are only remembered, are in no index and expire by themselves. */
export async function destroy(store: Store): Promise<void> {
  const { shards, layout, currentDictionary, samplingRound } = store.keys;
  await Promise.all(
    shards.map(async (shard) => {
      while (!(await store.run<boolean>('destroy-shard', shard)));
    }),
  );
  await store.connection.call((client) => client.unlink(layout, currentDictionary, samplingRound));
}
