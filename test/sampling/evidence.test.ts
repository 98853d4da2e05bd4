import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import type { Evidence } from '../../src/buffer/gate.js';
import type { SpanDetails } from '../../src/formats/span-details.js';
import { readOtlpJson } from '../../src/otlp.js';
import type { Policy } from '../../src/sampling.js';
import { compileSampling } from '../../src/sampling/judge.js';
import { Notes } from '../../src/sampling/notes.js';
import { drawRequests, samplerSettings } from './arbitraries.js';
import { judgedOf, tracesOf } from './judging.js';
import { deliveryOf, ERRORS, type SpanSpec, traceIdOf } from './support.js';

const slow = (threshold_ms: number): Policy => ({ name: 'slow', type: 'latency', latency: { threshold_ms } });
const share = (sampling_percentage: number): Policy => ({
  name: 'share',
  type: 'probabilistic',
  probabilistic: { sampling_percentage },
});
const team = (name: string) =>
  ({ name, type: 'string_attribute', string_attribute: { key: 'team', values: [name] } }) as const;
const limit = { name: 'limit', type: 'rate_limiting', rate_limiting: { spans_per_second: 9 } } as const;
const compile = (...policies: Policy[]) => compileSampling({ policies });
const noSpending = () => expect.unreachable();

it('gives the same evidence in any order and grouping, and with repeats', () => {
  const merge = (a: Evidence, b: Evidence): Evidence => ({
    bits: a.bits.map((word, place) => (word | b.bits[place]!) >>> 0),
    minima: a.minima.map((value, place) => Math.min(value, b.minima[place]!)),
  });
  const requests = drawRequests(50, 1).map((request) => readOtlpJson(JSON.stringify(request), { payload: 'otlp' }));
  const dealt = fc.constantFrom(...tracesOf(requests.flatMap(({ spans }) => spans))).chain((trace) => {
    const all = fc.shuffledSubarray(trace.spans, { minLength: trace.spans.length });
    return fc.tuple(fc.constant(trace), all, fc.nat(5), fc.shuffledSubarray(trace.spans));
  });
  const property = fc.property(samplerSettings, dealt, (settings, [trace, shuffled, cut, repeated]) => {
    const policies = compileSampling({ policies: settings.policies as Policy[], recordThreshold: true });
    const groups = [shuffled.slice(0, cut), repeated, shuffled.slice(cut)];
    const merged = groups.map((spans) => judgedOf(policies, { ...trace, spans }).evidence).reduce(merge);
    expect(merged).toEqual(judgedOf(policies, trace).evidence);
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

it('notes only what some policy needs, and a test that two share once', () => {
  expect(compile(share(10), limit).blank()).toEqual({ bits: [], minima: [] });
  expect(compile(ERRORS, slow(5), { ...slow(9), name: 'slower' }).blank()).toEqual({
    bits: [0],
    minima: [Infinity, Infinity],
  });
});

it('keeps more than 32 tests apart, in unsigned words', async () => {
  const policies = compile(...Array.from({ length: 70 }, (_, index) => team(`team ${index}`)));
  for (const index of [0, 31, 32, 69]) {
    const trace = judgedOf(policies, deliveryOf(traceIdOf(1), [{ attributes: { team: `team ${index}` } }]));
    expect(trace.evidence.bits).toEqual([0, 0, 0].with(index >> 5, 2 ** (index % 32)));
    expect(policies.decide(trace, noSpending)).toEqual({ decision: 'kept', policy: `team ${index}` });
  }
});

it('changes the fingerprint only where older evidence would mislead', () => {
  const { fingerprint } = compile(ERRORS, slow(5), share(10), team('a'));
  expect(fingerprint).toMatch(/^[\da-f]{8}$/);
  expect(compile({ ...ERRORS, name: 'failed' }, slow(900), share(1), team('a'), limit).fingerprint).toBe(fingerprint);
  expect(compile(ERRORS, slow(5), share(10), team('b')).fingerprint).not.toBe(fingerprint);
  expect(compile(team('a'), slow(5), share(10), ERRORS).fingerprint).not.toBe(fingerprint);
});

it('carries whole numbers of 62 bits exactly, and passes over a span that cannot be read', () => {
  const property = fc.property(fc.array(fc.bigInt(0n, 2n ** 62n), { minLength: 1 }), (values) => {
    const notes = new Notes();
    const measure = ({ endNs }: SpanDetails) => endNs + 0n;
    const [least, greatest] = [notes.least(['n'], measure), notes.greatest(['n'], measure)];
    const evidence = notes.blank();
    for (const endNs of [...values, undefined]) notes.note(evidence, { endNs } as SpanDetails);
    const sorted = values.toSorted((a, b) => (a < b ? -1 : 1));
    expect([least(evidence), greatest(evidence)]).toEqual([sorted[0], sorted.at(-1)]);
  });
  fc.assert(property, { seed: 1 });
});

it('reads a trace once for all functions, and not at all if the evidence decides first', async () => {
  const policies = compile(
    ERRORS,
    () => false,
    ({ spans }) => spans.length === 1,
  );
  async function readsFor(spans: SpanSpec[]) {
    const trace = judgedOf(policies, deliveryOf(traceIdOf(1), spans));
    let reads = 0;
    const { policy } = await policies.decide({ ...trace, read: () => (reads++, trace.read()) }, noSpending);
    return [policy, reads];
  }
  expect(await readsFor([{}])).toEqual(['policies[2]', 1]);
  expect(await readsFor([{ status: 'error' }])).toEqual(['errors', 0]);
});

describe('whether late spans would have kept their trace', () => {
  const failed: SpanSpec[] = [{ status: 'error', attributes: { team: 'a' } }];
  const limitedErrors: Policy = { name: 'some', type: 'and', and: { and_sub_policy: [ERRORS, limit] } };

  it.each<[string, Policy[], SpanSpec[], boolean]>([
    ['an error', [ERRORS], failed, true],
    ['an error within a budget', [limitedErrors], failed, true],
    ['nothing that a policy looks for', [ERRORS, limit, () => expect.unreachable()], [{}], false],
    [
      'an error that drop takes',
      [ERRORS, { name: 'no', type: 'drop', drop: { drop_sub_policy: [team('a')] } }],
      failed,
      false,
    ],
    ['only the lack of something', [{ name: 'sound', type: 'not', not: { not_sub_policy: ERRORS } }], [{}], false],
  ])('%s', (_, list, spans, wouldKeep) => {
    const policies = compile(...list);
    expect(policies.wouldKeep(judgedOf(policies, deliveryOf(traceIdOf(1), spans)))).toBe(wouldKeep);
  });
});
