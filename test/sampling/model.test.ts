// Random traces, dealt to several processes. Every verdict must be that of a plain function over the trace's spans.
import { expect, it } from 'vitest';
import { Random } from '../../bench/random.js';
import type { Span } from '../../src/index.js';
import type { Policy } from '../../src/sampling.js';
import { balancedCounts, SINGLE, useDeployment } from '../support/deployments.js';
import { numbers, replicaOn, WAYS, WHOLE } from './replica.js';
import { ERRORS, type SpanSpec, spansOf, traceIdOf } from './support.js';

const RUNS = Number(process.env.MODEL_RUNS ?? 24);
const TRACES = 30;
/** A trace's spans come within this many steps, and a step is a millisecond of the buffers' clock. */
const SPREAD = 6;
const WAIT_MS = SPREAD + 1;

const gold = { type: 'string_attribute', string_attribute: { key: 'tier', values: ['gold'] } } as const;
const isGold = (specs: SpanSpec[]) => specs.some(({ attributes }) => attributes?.tier === 'gold');
const hasError = (specs: SpanSpec[]) => specs.some(({ status }) => status === 'error');
const lasts = (specs: SpanSpec[]) =>
  Math.max(...specs.map((s) => s.endMs!)) - Math.min(...specs.map((s) => s.startMs!));

/** Sets of policies, each with the same rule as a plain function. */
const RULES: [Policy[], (specs: SpanSpec[]) => boolean][] = [
  [[ERRORS, { name: 'slow', type: 'latency', latency: { threshold_ms: 900 } }], (s) => hasError(s) || lasts(s) > 900],
  [
    [
      {
        name: 'both',
        type: 'and',
        and: { and_sub_policy: [gold, { type: 'span_count', span_count: { min_spans: 8 } }] },
      },
    ],
    (s) => isGold(s) && s.length >= 8,
  ],
  [[{ name: 'no gold', type: 'drop', drop: { drop_sub_policy: [gold] } }, ERRORS], (s) => hasError(s) && !isGold(s)],
  [[({ spans }) => spans.length % 2 === 0], (s) => s.length % 2 === 0],
];

const rig = useDeployment(SINGLE);

function inventTrace(random: Random): SpanSpec[] {
  return numbers(1, 1 + random.below(random.chance(0.2) ? 40 : 12)).map((id) => {
    const startMs = random.below(950);
    return {
      id,
      parent: id === 1 && random.chance(0.8) ? undefined : 1 + random.below(50),
      service: random.pick(['web', 'db']),
      startMs,
      endMs: startMs + random.below(50),
      status: random.chance(0.06) ? 'error' : undefined,
      attributes: random.chance(0.1) ? { tier: 'gold' } : {},
    };
  });
}

it.each(numbers(1, RUNS))(
  'gives each trace the verdict of a plain function, and none arrives in part: seed %i',
  async (seed) => {
    const random = new Random(seed);
    const [before, after] = [random.pick(RULES), random.pick(RULES)];
    const options = {
      ...WHOLE,
      shards: 1 + random.below(3),
      maxSegmentSpans: random.pick([1, 3, 10, 1000]),
      maxSegmentBytes: random.pick([1500, 1e7]),
      dedupeBy: random.pick(['id', 'payload'] as const),
      rootTimeoutMs: WAIT_MS,
      timeoutMs: WAIT_MS + random.below(3),
    };
    const startAll = ([policies]: typeof before) =>
      numbers(1, 3).map(() => replicaOn(rig.buffer(options), { policies }, random.pick([...WAYS])));
    const [early, later] = [startAll(before), startAll(after)];
    const withoutPolicies = rig.buffer(options);

    const traces = numbers(0, TRACES - 1).map((n) => ({ id: traceIdOf(`${seed} ${n}`), specs: inventTrace(random) }));
    const steps = numbers(0, TRACES + SPREAD + 2 * WAIT_MS).map((): Span[] => []);
    for (const [n, { id, specs }] of traces.entries()) {
      for (const span of spansOf(id, specs)) {
        for (let copies = random.chance(0.1) ? 2 : 1; copies > 0; copies--) steps[n + random.below(SPREAD)]!.push(span);
      }
    }

    const changeAt = 10 + random.below(TRACES);
    const judgedBefore = new Set<string>();
    for (const [now, spans] of steps.entries()) {
      const replicas = now < changeAt ? early : later;
      for (const { id } of now === changeAt ? traces : []) {
        if ((await withoutPolicies.inspectTrace('any', id)).verdict) judgedBefore.add(id);
      }
      const writers = [...replicas.map(({ buffer }) => buffer), ...(now % 10 === 0 ? [withoutPolicies] : [])];
      const shares = writers.map((): Span[] => []);
      for (const span of spans) random.pick(shares).push(span);
      await Promise.all(writers.map((writer, index) => writer.processSpans(shares[index]!, { now })));
      await Promise.all(replicas.filter(() => random.chance(0.5)).map((replica) => replica.flush(now)));
    }
    await later[0]!.flush(1000);

    const wanted = traces.filter(({ id, specs }) => (judgedBefore.has(id) ? before : after)[1](specs));
    const arrived = [...early, ...later].flatMap(({ forwarded }) => forwarded);
    const namesOf = (id: string, spanIds: number[]) => spanIds.map((spanId) => `${id} ${spanId}`);
    expect(
      arrived
        .flatMap(({ traceId, spans }) =>
          namesOf(
            traceId,
            spans.map((s) => parseInt(s.spanId, 16)),
          ),
        )
        .sort(),
    ).toEqual(
      wanted
        .flatMap(({ id, specs }) =>
          namesOf(
            id,
            specs.map((spec) => spec.id!),
          ),
        )
        .sort(),
    );
    const { accepted, buffered } = await balancedCounts(withoutPolicies);
    const { kept, dropped, late } = (await later[0]!.counts())!;
    expect([kept.traces, dropped.traces, kept.spans + dropped.spans, buffered, late.spans]).toEqual([
      wanted.length,
      TRACES - wanted.length,
      accepted,
      0,
      0,
    ]);
    expect([...early, ...later].flatMap(({ errors }) => errors)).toEqual([]);
    expect(await rig.traceKeys()).toEqual([]);
  },
);
