// Random policies and traces, clear of the differences from the Collector that docs/policies.md lists.
import fc from 'fast-check';
import { spanIdOf, traceIdOf } from './support.js';

const oneOf = fc.constantFrom;
const someOf = <T>(...values: T[]) => fc.subarray(values, { minLength: 1 });
const typed = (type: string, settings: fc.Arbitrary<object>) => settings.map((block) => ({ type, [type]: block }));
const invert_match = fc.nat(3).map((draw) => draw === 0);
/** A budget that runs out would depend on the order of judging. */
const allOrNothing = oneOf(0, 1e9, 1e9);

const SPAN_CONDITIONS = [
  'IsRootSpan()',
  'IsRootSpan() and name == "GET /cart"',
  'not IsMatch(name, "^GET")',
  'attributes["code"] + 1 > 500',
  'attributes["team"] + 1 > 0',
  'attributes["team"] == nil',
  'span.kind == SPAN_KIND_CLIENT and status.code != STATUS_CODE_OK',
  'end_time - start_time > Duration("100ms")',
  'resource.attributes["team"] == attributes["team"]',
  'trace_state["acme"] == "on"',
];
const EVENT_CONDITIONS = ['name == "exception"', 'attributes["code"] * 2 >= 1000', 'span.name == "query"'];

const simplePolicy = fc.oneof(
  fc.constant({ type: 'always_sample' }),
  fc.constant({ type: 'trace_flags' }),
  typed('latency', fc.record({ threshold_ms: oneOf(0, 1, 100, 101, 250) })),
  typed('status_code', fc.record({ status_codes: someOf('OK', 'ERROR', 'UNSET') })),
  {
    weight: 3,
    arbitrary: typed(
      'probabilistic',
      fc.record({
        sampling_percentage: oneOf(0, 0.1, 10, 25, 33.3, 50, 99.9, 100, 150),
        hash_salt: oneOf('', 'pepper'),
      }),
    ),
  },
  typed(
    'string_attribute',
    fc.record({ key: oneOf('team'), values: someOf('cart', 'pay', 'Cart', '7'), invert_match }),
  ),
  typed(
    'string_attribute',
    fc.record({
      key: oneOf('team', 'service.name'),
      values: someOf('^c', 'y$', '(?i)CART', 'o.k'),
      enabled_regex_matching: oneOf(true),
      invert_match,
    }),
  ),
  typed(
    'numeric_attribute',
    fc.record({ key: oneOf('code'), min_value: oneOf(-5, 200, 500), max_value: oneOf(500, 599), invert_match }),
  ),
  typed('boolean_attribute', fc.record({ key: oneOf('bot'), value: fc.boolean(), invert_match })),
  typed('span_count', fc.record({ min_spans: oneOf(0, 1, 2, 3), max_spans: oneOf(0, 3, 4) })),
  typed('trace_state', fc.record({ key: oneOf('acme', 'b@x'), values: someOf('on', 'off', '1') })),
  typed('rate_limiting', fc.record({ spans_per_second: allOrNothing })),
  typed('bytes_limiting', fc.record({ bytes_per_second: allOrNothing })),
  {
    weight: 4,
    arbitrary: typed(
      'ottl_condition',
      fc.record({
        error_mode: oneOf('ignore', 'silent', 'propagate', 'propagate', undefined),
        span: fc.shuffledSubarray(SPAN_CONDITIONS, { minLength: 1, maxLength: 2 }),
        spanevent: fc.shuffledSubarray(EVENT_CONDITIONS, { maxLength: 2 }),
      }),
    ),
  },
);

function listOf(policy: fc.Arbitrary<object>, prefix: string) {
  const list = fc.array(policy, { minLength: 1, maxLength: 3 });
  return list.map((policies) => policies.map((one, index) => ({ name: `${prefix}${index}`, ...one })));
}

const not = typed('not', fc.record({ not_sub_policy: simplePolicy }));
const subPolicies = listOf(fc.oneof({ weight: 3, arbitrary: simplePolicy }, not), 'sub');
const and = typed('and', fc.record({ and_sub_policy: subPolicies }));
const drop = typed('drop', fc.record({ drop_sub_policy: subPolicies }));
const composite = typed(
  'composite',
  fc.record({
    max_total_spans_per_second: oneOf(0, 1e6, 1e6, 1e6),
    composite_sub_policy: listOf(fc.oneof(simplePolicy, and), 'share'),
    policy_order: fc.shuffledSubarray(['share0', 'share1', 'share2']),
    rate_allocation: fc.array(fc.record({ policy: oneOf('share0', 'share1'), percent: oneOf(0, 10, 300) }), {
      maxLength: 2,
    }),
  }),
);

/** A `tail_sampling` block. */
export const samplerSettings = fc.record({
  policies: listOf(
    fc.oneof({ weight: 4, arbitrary: simplePolicy }, { weight: 2, arbitrary: and }, not, drop, composite),
    'policy',
  ),
  sample_on_first_match: fc.nat(4).map((draw) => draw === 0),
});

/** A key may come twice. */
const attributes = fc.array(
  fc.oneof(
    oneOf('cart', 'pay', 'Cart', 'other').map((stringValue) => ({ key: 'team', value: { stringValue } })),
    fc.constant({ key: 'team', value: { intValue: '7' } }),
    oneOf(-6, -5, 200, 499, 500, 599, 600).map((code) => ({ key: 'code', value: { intValue: String(code) } })),
    fc.boolean().map((boolValue) => ({ key: 'bot', value: { boolValue } })),
  ),
  { maxLength: 3 },
);

const span = fc.record({
  service: oneOf('shop', 'stock', 'cart'),
  resource: fc.oneof(fc.constant([]), attributes),
  scope: oneOf([], [{ key: 'tailsampling.policy', value: { stringValue: 'upstream' } }]),
  name: oneOf('GET /cart', 'GET /health', 'query'),
  kind: fc.nat(5),
  flags: oneOf(0, 0, 0, 0x100, 0x101, 2),
  code: oneOf(0, 0, 0, 1, 2),
  // On either side of a whole millisecond, by a nanosecond.
  durationNs: oneOf(0, 999_999, 2e6, 100_999_999, 101e6, 101_999_999, 102e6, 300e6),
  gapNs: oneOf(1000, 1e6, 50e6),
  otherMembers: oneOf('', '', '', 'acme=on', 'b@x=1, acme=off', 'acme=on,acme=on', 'acme=on,NOT VALID', ' ,acme=on'),
  threshold: oneOf('', '', '', '', 'th:0', 'th:8', 'x:y;th:FC', 'th:zz'),
  attributes,
  events: fc.array(fc.record({ name: oneOf('exception', 'retry'), attributes }), { maxLength: 2 }),
});

const trace = fc.record({
  spans: fc.array(span, { minLength: 1, maxLength: 5 }),
  hasRoot: fc.boolean(),
  hasRv: fc.nat(3),
});

/** One request for each trace. Its spans are in the order in which they end. */
export function drawRequests(count: number, seed: number): object[] {
  return fc.sample(trace, { numRuns: count, seed }).map(({ spans, hasRoot, hasRv }, index) => {
    const traceId = traceIdOf(`${seed} ${index}`);
    const rv = hasRv === 0 ? `rv:${traceIdOf(traceId).slice(0, 14)}` : '';
    let endNs = 1_790_000_000_123_456_789n;
    const resourceSpans = spans.map((drawn, place) => {
      const { service, resource, scope, code, durationNs, gapNs, otherMembers, threshold, ...same } = drawn;
      const otel = [threshold, rv].filter(Boolean).join(';');
      endNs += BigInt(gapNs);
      const fields = {
        ...same,
        traceId,
        spanId: spanIdOf(8 * index + place + 1),
        parentSpanId: hasRoot && place === spans.length - 1 ? '' : 'f'.repeat(16),
        traceState: [otherMembers, otel && `ot=${otel}`].filter(Boolean).join(','),
        startTimeUnixNano: String(endNs - BigInt(durationNs)),
        endTimeUnixNano: String(endNs),
        status: { code },
      };
      return {
        resource: { attributes: [{ key: 'service.name', value: { stringValue: service } }, ...resource] },
        scopeSpans: [{ scope: { name: 'library', attributes: scope }, spans: [fields] }],
      };
    });
    return { resourceSpans };
  });
}
