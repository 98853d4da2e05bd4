// Puts policies in front of a buffer's callbacks, as its gate.
import { createHash } from 'node:crypto';
import { checkFunction, checkInteger, checkObject } from '../buffer/checks.js';
import type { DueTrace, Gate, Verdict } from '../buffer/gate.js';
import type { SpansBuffer } from '../buffer/spans-buffer.js';
import { DetailsReader } from '../formats/details-reader.js';
import { viewSpan } from '../formats/view.js';
import { sharedBudgets } from '../store/scripts/budgets.js';
import type { SegmentCallback } from '../types.js';
import { Fields } from './config/fields.js';
import {
  compileSampling,
  type JudgedTrace,
  type Policies,
  POLICY_OPTIONS,
  type PolicyOptions,
  type Spend,
} from './judge.js';
import { rowNoter } from './note-rows.js';

export interface SamplingOptions extends PolicyOptions {
  /** How long a verdict is remembered after the trace's latest part. Default `maxSegmentAgeMs + timeoutMs`. */
  decisionTtlMs?: number | undefined;
}

export interface Sampler {
  /** Changes the policies from now on. If the options are bad, it throws, and the old ones stay. */
  update(options: SamplingOptions): void;
}

/** What the package's own commands do differently. */
export interface SamplerHooks {
  policies?: Policies;
  spend?: Spend;
  /** Hears of each part's verdict and, the first time, of the trace as it was judged. */
  onSettled?: (verdict: Verdict, trace: JudgedTrace | undefined) => unknown;
}

const MAX_DECISION_TTL_MS = 3650 * 24 * 3_600_000;

/**
 * Makes a buffer deliver only the traces that the policies keep, whichever way it is flushed. It notes evidence as
 * spans arrive, and deletes a dropped trace unread. Call it in every process that writes or flushes, before it does.
 *
 * @throws InvalidOptionError for a bad policy, or a buffer without `groupBy: 'trace'`
 */
export function attachSampler(buffer: SpansBuffer, options: SamplingOptions): Sampler {
  return attachWithHooks(buffer, options, {});
}

/**
 * Wraps one callback, so that it gets only the traces that the policies keep. The others are acknowledged. A trace is
 * read before it is judged, and judging waits for the callback's slots, which `attachSampler` avoids.
 *
 * @throws InvalidOptionError for a bad policy, or a buffer without `groupBy: 'trace'`
 */
export function sampleTraces(buffer: SpansBuffer, onTrace: SegmentCallback, options: SamplingOptions): SegmentCallback {
  checkFunction('onTrace', onTrace);
  return buffer.useGate(gateOf(buffer, options, {}), 'in-callback').guard(onTrace);
}

export function attachWithHooks(buffer: SpansBuffer, options: SamplingOptions, hooks: SamplerHooks): Sampler {
  const gated = buffer.useGate(gateOf(buffer, options, hooks), 'ahead');
  return { update: (next) => gated.replace(gateOf(buffer, next, hooks)) };
}

function gateOf(
  { store, options: settings, warnOnce }: SpansBuffer,
  options: SamplingOptions,
  hooks: SamplerHooks,
): Gate {
  checkObject('options', options);
  new Fields(options, []).only(...POLICY_OPTIONS, 'decisionTtlMs');
  const { decisionTtlMs, dryRun } = options;
  if (decisionTtlMs !== undefined) checkInteger('decisionTtlMs', decisionTtlMs, 1, MAX_DECISION_TTL_MS);
  const {
    policies = compileSampling(options, { warn: warnOnce }),
    spend = sharedBudgets(store, settings.commandTimeoutMs),
  } = hooks;
  const { onSettled } = hooks;
  const inDryRun = (verdict: Verdict): Verdict => ({ ...verdict, isDryRun: true });

  return {
    fingerprint: policies.fingerprint,
    policiesId: idOf(options),
    // The next part of a trace that never goes quiet comes that much later.
    verdictTtlMs: decisionTtlMs ?? Math.max(settings.maxSegmentAgeMs + settings.timeoutMs, 1),
    readsSpans: policies.hasFunctions,
    note(traceId, spans, evidence = policies.blank()) {
      const reader = new DetailsReader();
      for (const span of spans) policies.note(evidence, reader.read(span, traceId));
      return evidence;
    },
    noteRows: rowNoter(policies),
    decide(trace) {
      const verdict = policies.decide(withViews(trace), spend);
      if (!dryRun) return verdict;
      return verdict instanceof Promise ? verdict.then(inDryRun) : inDryRun(verdict);
    },
    wouldKeep: (trace) => policies.wouldKeep(withViews(trace)),
    apply: (segment, verdict) => policies.apply(segment, verdict),
    onSettled: onSettled && ((verdict, trace) => onSettled(verdict, trace && withViews(trace))),
  };
}

function withViews(trace: DueTrace): JudgedTrace {
  const read = async (): ReturnType<JudgedTrace['read']> => {
    const segment = await trace.read();
    return { segment, spans: segment.spans.map((span) => viewSpan(span)) };
  };
  return { traceId: trace.traceId, spans: trace.spans, bytes: trace.bytes, evidence: trace.evidence, read };
}

/** The same in every process that has the same policies. A function counts by its name. */
function idOf(options: PolicyOptions): string {
  const values = POLICY_OPTIONS.map((name) => options[name] || null);
  const asText = (_: string, value: unknown): unknown =>
    typeof value === 'function' ? value.name : typeof value === 'bigint' ? String(value) : value;
  return createHash('sha256').update(JSON.stringify(values, asText)).digest('hex').slice(0, 8);
}
