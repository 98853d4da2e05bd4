import { describe, expect, it } from 'vitest';
import { DetailsReader } from '../../src/formats/details-reader.js';
import type { Segment } from '../../src/index.js';
import type { Policy } from '../../src/sampling.js';
import { compileSampling, type PolicyOptions, type Spend } from '../../src/sampling/judge.js';
import { asForwarded, judgedOf } from './judging.js';
import { deliveryOf, ERRORS, traceIdOf } from './support.js';

const share = (sampling_percentage: number) =>
  ({ name: `${sampling_percentage}%`, type: 'probabilistic', probabilistic: { sampling_percentage } }) as const;
const RECORDING = { recordThreshold: true, recordPolicy: true };
const LUCKY = 'ot=rv:ffffffffffffff';

async function sample(options: PolicyOptions, trace: Segment) {
  const policies = compileSampling(options);
  const verdict = await policies.decide(judgedOf(policies, trace), ({ capacity }) => capacity);
  return verdict.decision === 'kept' ? policies.apply(trace, verdict) : undefined;
}

describe.each(['otlp', 'sentry'] as const)('in %s payloads', (payload) => {
  const traceOf = (traceState?: string) => deliveryOf(traceIdOf(1), [{ traceState, status: 'error' }], payload);
  const forwarded = async (options: PolicyOptions, trace: Segment) =>
    asForwarded([(await sample(options, trace))!])[0]!;

  it.each([
    [undefined, 'ot=th:0'],
    ['a=1, b=2', 'ot=th:0,a=1,b=2'],
    ['a=1,ot=x:y;th:0;rv:0123456789abcd', 'ot=rv:0123456789abcd;th:0;x:y,a=1'],
    ['a=1,ot=th:8', 'a=1,ot=th:8'],
    ['ot=th:zz', 'ot=th:zz'],
    ['NOT VALID', 'NOT VALID'],
  ])('turns the tracestate %s into %s', async (before, after) => {
    expect((await forwarded({ policies: [ERRORS], ...RECORDING }, traceOf(before))).traceState).toBe(after);
  });

  it.each<[Policy[], string, string]>([
    [[share(10)], 'e6666666666666', '10%'],
    [[share(25), share(50), share(10)], '8', '50%'],
    [[share(25), ERRORS], '0', 'errors'],
    [[{ name: 'all', type: 'and', and: { and_sub_policy: [ERRORS, share(25), share(50)] } }], 'c', 'all'],
  ])('gives the smallest threshold of those that keep a trace, with its policy: %#', async (policies, th, policy) => {
    expect(await forwarded({ policies, ...RECORDING }, traceOf(LUCKY))).toMatchObject({
      traceState: `${LUCKY};th:${th}`,
      scopeAttributes: { 'tailsampling.policy': policy },
    });
  });

  it('replaces the names of an earlier sampler, takes any text as a name, and changes nothing else', async () => {
    const name = '"é\\\n$1';
    const composite = { max_total_spans_per_second: 9, composite_sub_policy: [ERRORS] };
    const trace = deliveryOf(traceIdOf(1), [{ status: 'error', attributes: { n: 2n ** 60n + 1n } }], payload);
    const first = await sample({ policies: [ERRORS], recordPolicy: true }, trace);
    const second = await sample({ policies: [{ name, type: 'composite', composite }], recordPolicy: true }, first!);

    const [before, after] = [trace, second!].map(({ spans }) => new DetailsReader().read(spans[0]!, trace.traceId));
    expect(Object.fromEntries(after!.scope.attributes())).toEqual({
      'tailsampling.policy': name,
      'tailsampling.composite_policy': 'errors',
    });
    expect([after!.attributes(), after!.endNs, after!.traceState]).toEqual([before!.attributes(), before!.endNs, '']);
  });

  it('writes nothing by default, and no threshold in a dry run', async () => {
    const trace = traceOf();
    expect(await sample({ policies: [ERRORS] }, trace)).toBe(trace);
    expect(await forwarded({ policies: [ERRORS], ...RECORDING, dryRun: true }, trace)).toMatchObject({
      traceState: '',
      scopeAttributes: { 'tailsampling.policy': 'errors' },
    });
  });
});

it.each([
  ['{}', true],
  ['\ufeff{ "attributes" : null }\n', true],
  ['{"attributes":{ },"trace_state":null}', true],
  ['SELECT 1', false],
])('writes into the payload %j if it is a JSON object', async (text, isWritten) => {
  const trace = deliveryOf(traceIdOf(1));
  trace.spans[0]!.payload = Buffer.from(text);
  const written = String((await sample({ policies: [share(100)], ...RECORDING }, trace))!.spans[0]!.payload);
  if (!isWritten) return expect(written).toBe(text);
  expect(JSON.parse(written)).toEqual({
    trace_state: 'ot=th:0',
    attributes: { 'instrumentation.tailsampling.policy': { type: 'string', value: '100%' } },
  });
});

it.each([
  ['ot=rv:e6666666666666', '0'.repeat(14), true],
  ['ot=rv:e6666666666665', 'f'.repeat(14), false],
  ['ot=th:8', 'e6666666666666', true],
  ['ot=th:8', 'e6666666666665', false],
])('goes by the randomness of %s in a trace whose id ends in %s', async (traceState, end, isKept) => {
  const trace = deliveryOf(traceIdOf(1).slice(0, 18) + end, [{}, { traceState }]);
  expect((await sample({ policies: [share(10)], recordThreshold: true }, trace)) !== undefined).toBe(isKept);
});

describe('counts that are scaled by the recorded thresholds', () => {
  const TRACES = 100_000;
  const [sound, failed] = [deliveryOf(traceIdOf(1)), deliveryOf(traceIdOf(1), [{ status: 'error' }])];

  /** One trace in 20 has an error. Gives the kept traces, their scaled count, and that count's standard deviation. */
  async function estimate(list: Policy[], spendAt: (index: number) => Spend) {
    const policies = compileSampling({ policies: list, recordThreshold: true });
    const kept: Segment[] = [];
    for (let index = 0; index < TRACES; index++) {
      const trace = { ...(index % 20 === 0 ? failed : sound), traceId: traceIdOf(index) };
      const verdict = await policies.decide(judgedOf(policies, trace), spendAt(index));
      if (verdict.decision === 'kept') kept.push(policies.apply(trace, verdict));
    }
    const weights = asForwarded(kept).map(({ traceState }) => {
      const threshold = parseInt(/^ot=th:(\w+)$/.exec(traceState)![1]!.padEnd(14, '0'), 16);
      return 2 ** 56 / (2 ** 56 - threshold);
    });
    const sumOf = (term: (weight: number) => number) => weights.reduce((sum, weight) => sum + term(weight), 0);
    return { kept: kept.length, total: sumOf((weight) => weight), deviation: Math.sqrt(sumOf((w) => w * (w - 1))) };
  }

  it('give the true total of 100,000 traces sampled at 10% beside an error policy', { timeout: 60_000 }, async () => {
    const { kept, total, deviation } = await estimate([share(10), ERRORS], () => () => false);
    expect(Math.abs(kept - 14_500)).toBeLessThan(400);
    expect(deviation).toBeLessThan(1000);
    expect(Math.abs(total - TRACES)).toBeLessThan(3 * deviation);
  });

  it('give the true total behind a budget for a tenth of the traffic', { timeout: 60_000 }, async () => {
    const limit: Policy = { name: 'limit', type: 'rate_limiting', rate_limiting: { spans_per_second: 100 } };
    let [level, at] = [200, 0];
    const { kept, total, deviation } = await estimate([ERRORS, limit], (ms) => (budget, { cost, atLeast = 0 }) => {
      [level, at] = [Math.min(level + ((ms - at) * budget.perSecond) / 1000, budget.capacity), ms];
      return level >= Math.max(cost, atLeast) && (level -= cost) + cost;
    });
    expect(Math.abs(kept - 14_500)).toBeLessThan(400);
    expect(deviation).toBeLessThan(1200);
    expect(Math.abs(total - TRACES)).toBeLessThan(3 * deviation);
  });
});
