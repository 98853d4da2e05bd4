// The scripts of sampling. Each stores a proposed verdict only if the trace has none, and answers with the one that stands.
import type { Segment } from '../../types.js';
import { type DuePart, fromStoredVerdict, readDueParts, toStoredVerdict, type Verdict } from '../encoding/evidence.js';
import { toStoredId, traceName } from '../encoding/names.js';
import type { Shard } from '../prefix/keys.js';
import type { Store } from '../store.js';
import { newClaimId, nodeOf } from './leases.js';
import { type Counted, toSampledCounts } from './sampling-counts.js';

export interface Proposal {
  verdict: Verdict;
  /** The spans came late for a dropped trace, and a policy would have kept them. */
  isWanted: boolean;
}

export interface Settled {
  verdict: Verdict;
  /** The proposal became the trace's verdict. */
  isNew: boolean;
}

/** The time against which deadlines are read. */
export interface When {
  now: number | undefined;
  force: boolean;
}

export interface Judgement {
  part: DuePart;
  /** A proposal or, if judging failed, when to try again. */
  attempt: Proposal | { retryInMs: number };
  /** The proposal holds even if the trace has more spans by now. */
  isFinal: boolean;
}

/** A claimed part. Without a proposal, it only asks. */
export interface Question {
  segment: Segment;
  proposal: Proposal | undefined;
}

type SettledRow = [verdict: string, isNew: boolean];

/** Bounds the time for which one script call blocks Redis. */
export const PARTS_PER_CALL = 200;
/** With its share of a bucket. */
const BYTES_PER_VERDICT = 36;

export async function reserve(
  store: Store,
  shard: Shard,
  when: When,
  limit: number,
): Promise<{ due: DuePart[]; more: boolean }> {
  const request = { ...when, limit };
  const [more, due] = await store.runForBytes<boolean>('reserve-traces', shard, request);
  return { due: readDueParts(due), more };
}

/** A part has no result if it is due again later, or has left the queue. One that has `changed` is due again now. */
export async function settleReserved(
  store: Store,
  shard: Shard,
  judgements: readonly Judgement[],
  how: When & { ttlMs: number },
): Promise<{ results: (Settled | 'changed' | false)[]; more: boolean }> {
  const proposals = judgements.map(({ attempt }) => ('verdict' in attempt ? attempt : undefined));
  const { results, counted, more } = await store.run<{
    results: (string | boolean)[];
    counted: Counted;
    more: boolean;
  }>('settle-traces', shard, {
    ...how,
    claimId: newClaimId(),
    refs: judgements.map(({ part }) => part.ref),
    proposals: proposals.map((proposal) => (proposal ? toStoredVerdict(proposal.verdict) : '')),
    spans: judgements.map(({ part }) => part.spans),
    areWanted: proposals.map((proposal) => proposal?.isWanted ?? false),
    areFinal: judgements.map(({ isFinal }) => isFinal),
    delaysMs: judgements.map(({ attempt }) => ('retryInMs' in attempt ? attempt.retryInMs : 0)),
  });
  store.observer.onSampled(toSampledCounts(counted));
  const resultOf = (result: string | boolean, index: number): Settled | 'changed' | false => {
    if (result === true) return { verdict: proposals[index]!.verdict, isNew: true };
    return result === false || result === 'changed' ? result : toSettled([result, false]);
  };
  return { results: results.map(resultOf), more };
}

export async function settleClaimed(
  store: Store,
  shard: Shard,
  questions: readonly Question[],
  ttlMs: number,
): Promise<(Settled | DuePart)[]> {
  const deliveries = questions.map(({ segment: { projectId, traceId, deliveryId, attempt, spans }, proposal }) => [
    traceName(projectId, traceId),
    toStoredId(nodeOf(deliveryId)),
    toStoredId(deliveryId),
    attempt,
    spans.length,
    proposal ? toStoredVerdict(proposal.verdict) : '',
    proposal?.isWanted ?? false,
  ]);
  const [{ results, counted }, bytes] = await store.runForBytes<{ results: (SettledRow | false)[]; counted: Counted }>(
    'settle-deliveries',
    shard,
    { ttlMs, deliveries },
  );
  store.observer.onSampled(toSampledCounts(counted));
  const due = readDueParts(bytes).reverse();
  return results.map((row) => (row ? toSettled(row) : due.pop()!));
}

/**
 * Lets the oldest verdicts go until the prefix's take no more than `maxBytes`, unless even all of them would not make
 * up for what Redis is over its limit. Resolves with how many went.
 */
export async function forgetVerdicts(store: Store, maxBytes: number, excessBytes: number): Promise<number> {
  const { shards } = store.keys;
  const perShard = (bytes: number): number => Math.ceil(bytes / BYTES_PER_VERDICT / shards.length);
  const request = { maxVerdicts: perShard(maxBytes), minVerdicts: perShard(excessBytes) };
  const forgotten = await Promise.all(shards.map((shard) => store.run<number>('forget-verdicts', shard, request)));
  return forgotten.reduce((total, count) => total + count);
}

function toSettled([verdict, isNew]: SettledRow): Settled {
  return { verdict: fromStoredVerdict(verdict)!, isNew };
}
