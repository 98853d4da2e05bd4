import { describe, expect, it } from 'vitest';
import type { Segment } from '../../src/index.js';
import type { Policy, SubPolicy } from '../../src/sampling.js';
import { compileSampling, type PolicyOptions, type Spend } from '../../src/sampling/judge.js';
import { judgedOf } from './judging.js';
import { deliveryOf, ERRORS, type SpanSpec, traceIdOf } from './support.js';

type Options = Partial<PolicyOptions> & { spend?: Spend };

function judgeOf(policies: readonly unknown[], { spend = () => 1, ...options }: Options = {}) {
  const compiled = compileSampling({ policies: policies as Policy[], ...options });
  return async (trace: SpanSpec[] | Segment) => {
    const segment = Array.isArray(trace) ? deliveryOf(traceIdOf(1), trace) : trace;
    const { decision, policy } = await compiled.decide(judgedOf(compiled, segment), spend);
    return `${decision} ${policy}`;
  };
}

const policyOf = (type: string, settings?: object) => ({ name: 'p', type, [type]: settings });
const tagged = (value: string | number | bigint | boolean): SpanSpec[] => [{}, { attributes: { k: value } }];
const text = { key: 'k', values: ['a', 'b.c'] };
const pattern = (source: string) => ({ key: 'k', values: [source], enabled_regex_matching: true });
const range = { key: 'k', min_value: 0, max_value: 10 };
const FAILS = 'attributes["k"] + 1 > 5';
const state = { key: 'vendor', values: ['on'] };

describe.each(['otlp', 'sentry'] as const)('on %s payloads', (payload) => {
  it.each<[string, object | undefined, SpanSpec[], boolean]>([
    ['always_sample', undefined, [{}], true],
    ['latency', { threshold_ms: 500 }, [{ endMs: 501 }], true],
    ['latency', { threshold_ms: 500 }, [{ endMs: 500.9 }], false],
    ['latency', { threshold_ms: '1_500' }, [{ endMs: 1500 }], false],
    ['latency', { threshold_ms: '1_500' }, [{ endMs: 1501 }], true],
    ['latency', { threshold_ms: 500 }, [{ endMs: 1 }, { startMs: 600, endMs: 601 }], true],
    ['latency', { threshold_ms: 500, upper_threshold_ms: 0 }, [{ endMs: 9000 }], true],
    ['latency', { threshold_ms: 500, upper_threshold_ms: 600 }, [{ endMs: 600 }], true],
    ['latency', { threshold_ms: 500, upper_threshold_ms: 600 }, [{ endMs: 550 }, { endMs: 601 }], false],
    ['status_code', { status_codes: ['ERROR'] }, [{ status: 'ok' }, { status: 'error' }], true],
    ['status_code', { status_codes: ['ERROR'] }, [{ status: 'ok' }, {}], false],
    ['status_code', { status_codes: ['ERROR', 'OK'] }, [{ status: 'ok' }], true],
    ['string_attribute', text, tagged('b.c'), true],
    ['string_attribute', text, tagged('bxc'), false],
    ['string_attribute', text, tagged('ab'), false],
    ['string_attribute', text, [{ attributes: { k: 'other' }, resource: { k: 'a' } }], true],
    ['string_attribute', { key: 'service.name', values: ['cart'] }, [{}, { service: 'cart' }], true],
    ['string_attribute', { key: 'k', values: ['5'] }, tagged(5), false],
    ['string_attribute', { key: 'constructor', values: ['a'] }, tagged('a'), false],
    ['string_attribute', { ...text, invert_match: true }, tagged('a'), false],
    ['string_attribute', { ...text, invert_match: true }, tagged('z'), true],
    ['string_attribute', { ...text, invert_match: true }, [{}], true],
    ['string_attribute', pattern('\\/health'), tagged('/api/health/live'), true],
    ['string_attribute', pattern('^/health$'), tagged('/health/live'), false],
    ['string_attribute', pattern('(?i)^\\pL+$'), tagged('Ωé'), true],
    ['string_attribute', pattern('.*'), tagged(''), false],
    ['numeric_attribute', range, tagged(0), true],
    ['numeric_attribute', range, tagged(10), true],
    ['numeric_attribute', range, tagged(9.5), true],
    ['numeric_attribute', range, tagged(10.5), false],
    ['numeric_attribute', range, tagged(-1), false],
    ['numeric_attribute', range, tagged('5'), false],
    ['numeric_attribute', range, [{ resource: { k: 5 } }], true],
    ['numeric_attribute', { key: 'k', max_value: -3 }, tagged(-1000), true],
    ['numeric_attribute', { key: 'k', min_value: 2n ** 60n + 1n }, tagged(2n ** 60n), false],
    ['numeric_attribute', { key: 'k', min_value: 2n ** 60n + 1n }, tagged(2n ** 60n + 1n), true],
    ['numeric_attribute', { ...range, invert_match: true }, tagged(5), false],
    ['boolean_attribute', { key: 'k', value: true }, tagged(true), true],
    ['boolean_attribute', { key: 'k', value: true }, tagged('true'), false],
    ['boolean_attribute', { key: 'k', value: false }, tagged(false), true],
    ['boolean_attribute', { key: 'k', value: false }, [{}], false],
    ['boolean_attribute', { key: 'k', value: true, invert_match: true }, tagged(false), true],
    ['span_count', { min_spans: 2 }, [{}], false],
    ['span_count', { min_spans: 2, max_spans: 2 }, [{}, {}], true],
    ['span_count', { min_spans: 1, max_spans: 2 }, [{}, {}, {}], false],
    ['trace_state', state, [{}, { traceState: 'a=1, vendor=on' }], true],
    ['trace_state', state, [{ traceState: 'myvendor=on,vendor=only' }], false],
    ['trace_state', state, [{ traceState: 'vendor=on,NOT VALID' }], false],
    ['rate_limiting', { spans_per_second: 0 }, [{}], false],
    ['rate_limiting', { spans_per_second: 1 }, [{}, {}, {}], false],
    ['bytes_limiting', { bytes_per_second: 1000 }, [{}], true],
    ['bytes_limiting', { bytes_per_second: 1000, burst_capacity: 900 }, tagged('x'.repeat(900)), false],
    ['trace_flags', undefined, [{ flags: 0x100 }, { flags: 0x101 }], true],
    ['trace_flags', undefined, [{ flags: 0x302 }], false],
    ['not', { not_sub_policy: ERRORS }, [{ status: 'ok' }], true],
    ['not', { not_sub_policy: ERRORS }, [{}, { status: 'error' }], false],
    ['latency', { threshold_ms: 500 }, [{ endMs: 500.999_999 }], false],
    ['latency', { threshold_ms: 500.7 }, [{ endMs: 501 }], true],
    ['status_code', { status_codes: 'UNSET,ERROR' }, [{ status: 'error' }], true],
    ['string_attribute', { key: 'k', values: [] }, tagged('a'), false],
    ['string_attribute', { key: 'k', values: [null, 'a'], cache_max_size: -1 }, tagged('a'), true],
    ['ottl_condition', { span: 'IsMatch(name, "^span 2$")' }, [{}, {}], true],
    ['ottl_condition', { span: [FAILS, 'name == "span 1"'] }, [{}], true],
    ['ottl_condition', { span: [FAILS, 'name == "span 1"'], error_mode: 'propagate' }, [{}], false],
  ])('%s %o on %o is met: %s', async (type, settings, spans, isMet) => {
    const outcome = await judgeOf([policyOf(type, settings)])(deliveryOf(traceIdOf(1), spans, payload));
    expect(outcome.startsWith('kept')).toBe(isMet);
  });
});

it('tells an unset status from OK', async () => {
  const judge = judgeOf([policyOf('status_code', { status_codes: ['UNSET'] })]);
  expect([await judge([{}]), await judge([{ status: 'ok' }])]).toEqual(['kept p', 'dropped null']);
});

it('counts evicted spans toward span_count, and judges payloads of no known format', async () => {
  const delivery = { ...deliveryOf('t', []), droppedSpans: 1 };
  delivery.spans.push({ spanId: 's', parentSpanId: null, endTimestampPrecise: 5, payload: Buffer.from('SELECT 1') });
  const slow = { ...policyOf('latency', { threshold_ms: 1 }), name: 'slow' };
  expect(await judgeOf([ERRORS, slow, policyOf('span_count', { min_spans: 2 })])(delivery)).toBe('kept p');
});

describe('error_mode: propagate', () => {
  const sum = policyOf('ottl_condition', { span: [FAILS], error_mode: 'propagate' });
  const matching = { attributes: { k: 9 } };

  it.each<[string, SpanSpec[], string]>([
    ['a match that ends first', [{ endMs: 2 }, { ...matching, endMs: 1 }], 'kept p'],
    ['a failure that ends first', [{ ...matching, endMs: 2 }, { endMs: 1 }], 'dropped null'],
    ['a root that fails as its child matches', [{ ...matching, parent: 2 }, {}], 'dropped null'],
    ['a root that matches as its child fails', [{ parent: 2 }, matching], 'kept p'],
  ])('goes by %s', async (_, spans, outcome) => {
    expect(await judgeOf([sum])(spans)).toBe(outcome);
  });

  it.each<[string, unknown[], string]>([
    ['not', [policyOf('not', { not_sub_policy: sum })], 'dropped null'],
    ['drop', [ERRORS, policyOf('drop', { drop_sub_policy: [sum] })], 'kept errors'],
    [
      'composite',
      [policyOf('composite', { max_total_spans_per_second: 9, composite_sub_policy: [sum, ERRORS] })],
      'dropped null',
    ],
  ])('leaves a %s around a failure without a say', async (_, policies, outcome) => {
    expect(await judgeOf(policies)([{ status: 'error' }])).toBe(outcome);
  });
});

describe('composite', () => {
  const teamOf = (name: string) => ({ ...policyOf('string_attribute', { key: 'k', values: [name] }), name });
  const mix = policyOf('composite', {
    max_total_spans_per_second: 11,
    policy_order: ['rest', 'a'],
    composite_sub_policy: [teamOf('a'), teamOf('b'), teamOf('c'), { name: 'rest', type: 'always_sample' }],
    rate_allocation: [
      { policy: 'a', percent: 50 },
      { policy: 'b', percent: 0 },
      { policy: 'rest', percent: 300 },
    ],
  });

  it.each([
    ['a', 5],
    ['b', 2],
    ['c', 2],
    ['other', 11],
  ])('charges a trace of team %s to a share of %i, and to no other if that is spent', async (team, share) => {
    const asked: number[] = [];
    const judge = judgeOf([mix], { spend: ({ capacity }) => (asked.push(capacity), false) });
    expect([await judge(tagged(team)), asked]).toEqual(['dropped null', [share]]);
  });
});

describe('patterns', () => {
  it('ends on a value that would keep a backtracking engine busy for ever', async () => {
    const judge = judgeOf([policyOf('string_attribute', pattern('^(a+)+$'))]);
    expect(await judge(tagged(`${'a'.repeat(5000)}!`))).toBe('dropped null');
  });

  it('searches the start of a long value, and does not take the cut for its end', async () => {
    const judge = judgeOf([policyOf('string_attribute', pattern('x|y$'))]);
    const long = (at: number, letter: string) => tagged(`${'.'.repeat(at)}${letter}..`);
    expect(await judge(long(16_383, 'x'))).toBe('kept p');
    expect(await judge(long(16_384, 'x'))).toBe('dropped null');
    expect(await judge(long(16_383, 'y'))).toBe('dropped null');
  });

  it('gives the same answers from a cache that overflows', async () => {
    const judge = judgeOf([policyOf('string_attribute', { ...pattern('a'), cache_max_size: 2 })]);
    for (const value of 'abacbaab') expect(await judge(tagged(value))).toBe(value === 'a' ? 'kept p' : 'dropped null');
  });
});

describe('probabilistic', () => {
  const empty = deliveryOf('t', []);
  async function chosen(ids: string[], settings: object) {
    const judge = judgeOf([policyOf('probabilistic', settings)]);
    const outcomes = await Promise.all(ids.map((traceId) => judge({ ...empty, traceId })));
    return ids.filter((_, index) => outcomes[index] === 'kept p');
  }
  const idsBy = (idOf: (index: number) => string) => Array.from({ length: 4000 }, (_, index) => idOf(index));

  it.each([
    [undefined, 10],
    ['pepper', 0.5],
  ])('chooses by 64-bit FNV-1a of the salt %s and the id, as the Collector does', async (salt, percentage) => {
    const fnv = (bytes: Buffer) =>
      bytes.reduce((hash, byte) => BigInt.asUintN(64, (hash ^ BigInt(byte)) * 0x100000001b3n), 0xcbf29ce484222325n);
    expect(fnv(Buffer.from('foobar'))).toBe(0x85944171f73967e8n);
    const hashOf = (id: string) =>
      fnv(Buffer.concat([Buffer.from(salt ?? 'default-hash-seed'), Buffer.from(id, 'hex')]));
    const ids = idsBy(traceIdOf);
    const expected = ids.filter((id) => hashOf(id) <= (2n ** 64n * BigInt(percentage * 10)) / 1000n);
    expect(expected.length).toBeGreaterThan(5);
    expect(await chosen(ids, { sampling_percentage: percentage, hash_salt: salt })).toEqual(expected);
  });

  it.each([
    ['hexadecimal counters', (index: number) => index.toString(16).padStart(32, '0')],
    ['other text', (index: number) => `t${index}`],
  ])('keeps its share of ids that are %s', async (_, idOf) => {
    const { length } = await chosen(idsBy(idOf), { sampling_percentage: 10 });
    expect(Math.abs(length - 400)).toBeLessThan(4 * Math.sqrt(4000 * 0.1 * 0.9));
  });

  it('keeps nothing at 0 and everything from 100', async () => {
    expect(await chosen(idsBy(traceIdOf), { sampling_percentage: 0 })).toEqual([]);
    expect(await chosen(idsBy(traceIdOf), { sampling_percentage: 100 })).toHaveLength(4000);
  });
});

describe('precedence', () => {
  const all: Policy = { name: 'all', type: 'always_sample' };
  const isHealth: SubPolicy = { type: 'string_attribute', string_attribute: { key: 'k', values: ['health'] } };
  const noHealth = {
    ...policyOf('string_attribute', { key: 'k', values: ['health'], invert_match: true }),
    name: 'no',
  };
  const drop = (...subs: unknown[]) => ({ name: 'noise', type: 'drop', drop: { drop_sub_policy: subs } });
  const and = (...subs: unknown[]) => ({ name: 'both', type: 'and', and: { and_sub_policy: subs } });
  const limit = { name: 'limit', type: 'rate_limiting', rate_limiting: { spans_per_second: 5 } };
  const failed: SpanSpec[] = [{ status: 'error' }];
  const failedHealth = [...tagged('health'), ...failed];

  it.each<[string, unknown[], SpanSpec[], string]>([
    ['the first policy that is met gets the credit', [ERRORS, all], failed, 'kept errors'],
    ['a later one keeps what an earlier one does not', [ERRORS, all], [{}], 'kept all'],
    ['drop wins from any place', [ERRORS, drop(isHealth)], failedHealth, 'dropped noise'],
    ['drop needs all its parts', [all, drop(isHealth, ERRORS)], tagged('health'), 'kept all'],
    ['drop keeps nothing', [drop(isHealth)], [{}], 'dropped null'],
    ['an inverted policy that finds its value wins', [ERRORS, noHealth], failedHealth, 'dropped no'],
    ['one that does not leaves it to the others', [ERRORS, noHealth], [{}], 'dropped null'],
    ['alone, it keeps', [noHealth, drop(ERRORS)], [{}], 'kept no'],
    ['inside and, it only negates', [ERRORS, and(noHealth)], failedHealth, 'kept errors'],
    ['inside drop too', [all, drop(noHealth)], [{}], 'dropped noise'],
    ['and may be met by different spans', [and(isHealth, ERRORS)], failedHealth, 'kept both'],
    ['and goes on after a part that waits', [and(async () => true, ERRORS)], [{}], 'dropped null'],
  ])('%s', async (_, policies, spans, outcome) => {
    expect(await judgeOf(policies)(spans)).toBe(outcome);
  });

  it("only negates with invertMatch: 'negate'", async () => {
    const judge = judgeOf([ERRORS, noHealth], { invertMatch: 'negate' });
    const outcomes = await Promise.all([failedHealth, tagged('health'), [{}]].map(judge));
    expect(outcomes).toEqual(['kept errors', 'dropped null', 'kept no']);
  });

  it('drops a trace over maxTraceBytes before it asks any policy', async () => {
    const judge = judgeOf([limit], { maxTraceBytes: 1000, spend: (_, { cost }) => (expect(cost).toBe(1), 1) });
    expect(await judge([{}])).toBe('kept limit');
    expect(await judge(tagged('x'.repeat(1000)))).toBe('dropped maximum_trace_size_bytes');
  });

  it.each<[string, unknown[], boolean, number]>([
    ['a trace that another policy keeps', [ERRORS, limit], false, 1],
    ['one under sample_on_first_match', [ERRORS, limit], true, 0],
    ['one that drop takes', [limit, drop(ERRORS)], true, 0],
    ['one that fails an earlier part of and', [and(isHealth, limit)], false, 0],
  ])('charges the budget as the Collector does for %s', async (_, policies, firstMatch, charges) => {
    let spent = 0;
    await judgeOf(policies, { sampleOnFirstMatch: firstMatch, spend: () => ++spent })(failed);
    expect(spent).toBe(charges);
  });
});
