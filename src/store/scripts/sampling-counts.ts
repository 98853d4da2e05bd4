// What sampling has counted, and who samples. lua/lib/sampling/settle.lua writes the counts.
import type { LateSpans, PolicyCounts, SamplingStats } from '../../types.js';
import { compareIds } from '../encoding/names.js';
import type { SampledChanges, Store } from '../store.js';

/** What one call added to a shard's `sampled` hash. An empty Lua table arrives as a list. */
export interface Counted {
  counts: Record<string, number>;
  late: [spans: number, isWanted: boolean, lateMs?: number][];
}

export interface Peers {
  /** Of the policies that processes have judged by in the last half minute. */
  fingerprints: string[];
  /** How long ago spans may last have been written by segment; below 0 while they still may be. */
  bySegmentAgoMs?: number;
}

const ANNOUNCED_FOR_MS = 30_000;

/** Tells the prefix that this process judges by these policies. Without a fingerprint, it only reads. */
export function announcePolicies(store: Store, fingerprint?: string): Promise<Peers> {
  return store.run('announce-policies', store.keys.layout, { fingerprint, lifeMs: ANNOUNCED_FOR_MS });
}

export function toSampledCounts({ counts, late }: Counted): SampledChanges {
  return {
    policies: policiesIn(Object.entries(counts)),
    late: late.map(([spans, isWanted, lateMs]) => ({ spans, isWanted, lateMs })),
  };
}

/** Undefined for a prefix on which nothing was sampled. */
export async function readSamplingStats(store: Store): Promise<SamplingStats | undefined> {
  const hashes = await Promise.all(
    store.keys.shards.map((shard) => store.connection.call((client) => client.hgetall(shard.sampled))),
  );
  const sums = new Map<string, number>();
  for (const [field, count] of hashes.flatMap((hash) => Object.entries(hash))) {
    sums.set(field, (sums.get(field) ?? 0) + Number(count));
  }
  const policies = policiesIn([...sums]);
  if (policies.length === 0) return undefined;

  const totals = { kept: { traces: 0, spans: 0 }, dropped: { traces: 0, spans: 0 } };
  for (const { decision, traces, spans } of policies) {
    totals[decision].traces += traces;
    totals[decision].spans += spans;
  }
  const { fingerprints } = await announcePolicies(store);
  return { ...totals, policies, late: lateIn(sums), fingerprints: fingerprints.sort() };
}

/** A field is t for traces or s for spans, + for kept or - for dropped, and a policy's name. */
function policiesIn(fields: [string, number][]): PolicyCounts[] {
  const byOutcome = new Map<string, PolicyCounts>();
  for (const [field, count] of fields) {
    if (field[0] !== 't' && field[0] !== 's') continue;
    const outcome = field.slice(1);
    const decision = outcome[0] === '+' ? 'kept' : 'dropped';
    const counts = byOutcome.get(outcome) ?? { decision, policy: outcome.slice(1) || null, traces: 0, spans: 0 };
    counts[field[0] === 't' ? 'traces' : 'spans'] += count;
    byOutcome.set(outcome, counts);
  }
  return [...byOutcome].sort(([a], [b]) => compareIds(a, b)).map(([, counts]) => counts);
}

/** A bucket's field is < and its bound. */
function lateIn(sums: Map<string, number>): LateSpans {
  const [wanted = 0, unwanted = 0] = [sums.get('wanted'), sums.get('unwanted')];
  const byLateness = [...sums]
    .filter(([field]) => field[0] === '<')
    .map(([field, spans]) => ({ upToMs: Number(field.slice(1)) || null, spans }))
    .sort((a, b) => (a.upToMs ?? Infinity) - (b.upToMs ?? Infinity));
  return { spans: wanted + unwanted, wanted, byLateness };
}
