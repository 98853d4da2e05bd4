import { checkFunction, checkInteger, checkObject } from '../buffer/checks.js';
import type { SpansBuffer } from '../buffer/spans-buffer.js';
import { InvalidOptionError } from '../errors.js';
import { sharedBudgets } from '../store/scripts/budgets.js';
import { Decisions, type Ruling } from '../store/scripts/decisions.js';
import { Replicas } from '../store/client/replicas.js';
import type { Segment, SegmentCallback } from '../types.js';
import { compilePolicies, type Policy } from './compile.js';
import { Fields } from './config/fields.js';
import { createJudge } from './judge.js';
import type { Spend } from './policies/policy.js';
import { mayHaveOtherParts, withOtherParts } from './whole-trace.js';

export interface SamplingOptions {
  policies: readonly Policy[];
  /** The Collector's `sample_on_first_match`: no policy is asked after the first that keeps a trace. */
  sampleOnFirstMatch?: boolean | undefined;
  /** How long a decision is remembered after the trace's latest part. Default `maxSegmentAgeMs + timeoutMs`. */
  decisionTtlMs?: number | undefined;
}

/** What a trial on recorded spans does differently. */
interface TrialHooks {
  spend: Spend;
  /** Hears of each trace as it was judged. */
  onDecided: (segment: Segment) => Promise<void>;
}

const MAX_DECISION_TTL_MS = 3650 * 24 * 3_600_000;

/**
 * Wraps a flusher's callback, so that it gets only the traces that the policies keep. The others are acknowledged.
 * Each trace is decided once for all processes, and Redis holds the decision before the callback runs.
 *
 * @throws InvalidOptionError for a bad policy, or a buffer without `groupBy: 'trace'`
 */
export function sampleTraces(buffer: SpansBuffer, onTrace: SegmentCallback, options: SamplingOptions): SegmentCallback {
  return createSampler(buffer, checkFunction('onTrace', onTrace), options);
}

export function createSampler(
  buffer: SpansBuffer,
  onTrace: SegmentCallback,
  options: SamplingOptions,
  trial?: TrialHooks,
): SegmentCallback {
  checkObject('options', options);
  const settings = new Fields(options, []).only('policies', 'sampleOnFirstMatch', 'decisionTtlMs');
  const decisions = openDecisions(buffer, options.decisionTtlMs);
  const spendShared = sharedBudgets(buffer.store, buffer.options.commandTimeoutMs);
  const spend: Spend = trial?.spend ?? ((budget, { spans }) => spendShared(budget, spans.length));
  const rules = compilePolicies(settings, spend);
  const judge = createJudge(rules, settings.boolean('sampleOnFirstMatch', false));
  // Judging a trace that is decided already saves a trip to Redis, but only where judging has no effects.
  const asksFirst = rules.some(({ spends, isCustom }) => spends || isCustom);

  /** The traces in parts that this process is judging, so that each is read once. */
  const underWay = new Map<string, Promise<Ruling>>();

  async function decide(segment: Segment, judged: Segment): Promise<Ruling> {
    const ruling = await decisions.propose(segment, await judge(judged));
    if (trial && ruling.isNew) await trial.onDecided(judged);
    return ruling;
  }

  async function ruleOnPart(segment: Segment): Promise<Ruling> {
    const { traceId } = segment;
    for (let earlier = underWay.get(traceId); earlier; earlier = underWay.get(traceId)) await earlier.catch(() => {});
    const ruling = decisions
      .follow(segment)
      .then(async (stored) => stored ?? decide(segment, await withOtherParts(buffer, segment)))
      .finally(() => underWay.delete(traceId));
    underWay.set(traceId, ruling);
    return ruling;
  }

  return async (segment, context) => {
    const { isKept } = mayHaveOtherParts(buffer, segment)
      ? await ruleOnPart(segment)
      : (asksFirst && (await decisions.follow(segment))) || (await decide(segment, segment));
    if (!isKept) return;
    await onTrace(segment, context);
    decisions.markForwarded(segment.traceId, segment.deliveryId);
  };
}

function openDecisions({ store, options, metrics }: SpansBuffer, decisionTtlMs: number | undefined): Decisions {
  const { groupBy, maxSegmentAgeMs, timeoutMs, ttlMs, waitForReplicas, commandTimeoutMs } = options;
  if (groupBy !== 'trace') {
    throw new InvalidOptionError(
      'groupBy',
      'must be "trace" for sampling, or policies would see only part of a trace.',
    );
  }
  // As in ingest: one WAIT ends soon enough for the next, queued behind it, to end within a command's time.
  const waitMs = Math.ceil(commandTimeoutMs / 3);
  return new Decisions(store, {
    // The next part of a trace that never goes quiet comes that much later.
    ttlMs:
      decisionTtlMs === undefined
        ? maxSegmentAgeMs + timeoutMs
        : checkInteger('decisionTtlMs', decisionTtlMs, 1, MAX_DECISION_TTL_MS),
    holdMs: maxSegmentAgeMs + ttlMs,
    replicas: waitForReplicas ? new Replicas(store.connection, waitForReplicas, waitMs) : undefined,
    onCounted: (counts) => metrics.recordSampled(counts),
  });
}
