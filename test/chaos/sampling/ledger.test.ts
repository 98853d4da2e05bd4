import { describe, expect, it } from 'vitest';
import type { SpanCounts, Stats } from '../../../src/types.js';
import { Ledger } from '../ledger.js';
import { TraceLedger } from './ledger.js';
import { toOtlp, type SentSpan, type SentTrace } from './traffic.js';

const failed: SentTrace = { traceId: 'aa'.repeat(16), kind: 'error', deciding: 1, size: 3, firstLate: 2 };
const plain: SentTrace = { traceId: 'bb'.repeat(16), kind: 'plain', deciding: 0, size: 1, firstLate: 1 };
const NOTHING_LOST = { duplicates: 0, rejected: 0, buffered: 0, evicted: 0, expired: 0, corrupt: 0, deadLettered: 0 };

interface Changes {
  others?: SentSpan[];
  name?: string;
  spans?: Partial<SpanCounts>;
  keptTraces?: number;
  droppedSpans?: number;
}

/** The kinds of violation when these spans of the failed trace arrive. */
function violationsOf(places: number[], { others = [], name, spans, keptTraces = 1, droppedSpans }: Changes = {}) {
  const ledger = new Ledger();
  const traces = new TraceLedger(ledger.report.bind(ledger));
  for (const trace of [failed, plain]) traces.expect(trace);
  for (const span of [...places.map((place): SentSpan => [failed, place]), ...others]) {
    traces.receive({ ...toOtlp(span), ...(name && { name }) });
  }
  const kept = { traces: keptTraces, spans: new Set(places).size };
  const sampling = { kept, dropped: { traces: 1, spans: droppedSpans ?? 4 - kept.spans } } as Stats['sampling'];
  traces.close({ spans: { ...NOTHING_LOST, accepted: 4, delivered: 4, ...spans }, sampling });
  return Object.keys(ledger.violations);
}

describe('the ledger of sampled traces', () => {
  it('accepts a whole trace, also with a span twice', () => {
    expect(violationsOf([0, 1, 2])).toEqual([]);
    expect(violationsOf([0, 1, 2, 1])).toEqual([]);
  });

  it('notices a trace that is lost, cut, altered or wrongly kept', () => {
    expect(violationsOf([])).toEqual(['trace lost']);
    expect(violationsOf([1, 2])).toEqual(['trace cut']);
    expect(violationsOf([0, 1])).toEqual(['trace cut']);
    expect(violationsOf([0, 1, 2], { name: 'another' })).toContain('altered');
    expect(violationsOf([0, 1, 2], { others: [[plain, 0]] })).toEqual(['wrongly kept']);
  });

  it.for([{ keptTraces: 2 }, { droppedSpans: 2 }, { spans: { accepted: 5 } }, { spans: { expired: 1 } }])(
    'notices counts that do not add up: %j',
    (changes) => expect(violationsOf([0, 1, 2], changes)).toEqual(['counts']),
  );
});
