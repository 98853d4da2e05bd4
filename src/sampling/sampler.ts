import { checkFunction, checkInteger, checkObject } from '../buffer/checks.js';
import type { SpansBuffer } from '../buffer/spans-buffer.js';
import { InvalidOptionError } from '../errors.js';
import { DetailsReader } from '../formats/details-reader.js';
import { viewSpan } from '../formats/view.js';
import { sharedBudgets } from '../store/scripts/budgets.js';
import { Decisions, type Ruling } from '../store/scripts/decisions.js';
import { Replicas } from '../store/client/replicas.js';
import type { Segment, SegmentCallback } from '../types.js';
import { Fields } from './config/fields.js';
import {
  compileSampling,
  type JudgedTrace,
  type Policies,
  POLICY_OPTIONS,
  type PolicyOptions,
  type Spend,
} from './judge.js';
import { mayHaveOtherParts, withOtherParts } from './whole-trace.js';

export interface SamplingOptions extends PolicyOptions {
  /** How long a decision is remembered after the trace's latest part. Default `maxSegmentAgeMs + timeoutMs`. */
  decisionTtlMs?: number | undefined;
}

/** What a trial on recorded spans does differently. */
interface TrialHooks {
  policies: Policies;
  spend: Spend;
  /** Hears of each trace as it was judged. */
  onDecided: (trace: JudgedTrace) => Promise<void>;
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
  new Fields(options, []).only(...POLICY_OPTIONS, 'decisionTtlMs');
  const decisions = openDecisions(buffer, options.decisionTtlMs);
  const spend = trial?.spend ?? sharedBudgets(buffer.store, buffer.options.commandTimeoutMs);
  const policies = trial?.policies ?? compileSampling(options);
  // Judging a trace that is decided already saves a trip to Redis, but only where judging has no effects.
  const asksFirst = policies.hasBudgets || policies.hasFunctions;

  /** The traces in parts that this process is judging, so that each is read once. */
  const underWay = new Map<string, Promise<Ruling>>();

  async function decide(segment: Segment, judged: Segment): Promise<Ruling> {
    const trace = foldSegment(policies, judged);
    const ruling = await decisions.propose(segment, await policies.decide(trace, spend));
    if (trial && ruling.isNew) await trial.onDecided(trace);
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

export function foldSegment(policies: Policies, segment: Segment): JudgedTrace {
  const spans = segment.spans.map((span) => viewSpan(span));
  const evidence = policies.blank();
  const reader = new DetailsReader();
  for (const span of segment.spans) policies.note(evidence, reader.read(span, segment.traceId));
  return {
    traceId: segment.traceId,
    spans: spans.length + segment.droppedSpans,
    bytes: segment.spans.reduce((total, { payload }) => total + payload.length, 0),
    evidence,
    read: () => Promise.resolve({ segment, spans }),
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
