// Three `serve` processes share random parts of the same traces. SAMPLING_TRACES=10000 makes it the long run.
import { expect, it, onTestFinished } from 'vitest';
import { Random } from '../../bench/random.js';
import { DEFAULTS } from '../../src/buffer/options.js';
import { readOtlpProtobuf } from '../../src/otlp.js';
import { runCli, startCli } from '../cli/support.js';
import { startBackEnd } from '../support/back-end.js';
import { balancedCounts } from '../support/deployments.js';
import { openBuffer } from '../support/http.js';
import { until } from '../support/redis-admin.js';
import { startRedis } from '../../scripts/redis.js';
import { resourceSpans, spanIdOf, type SpanSpec } from './support.js';

const TRACES = Number(process.env.SAMPLING_TRACES ?? 1000);
const ROUNDS = 20;
const REQUEST_SPANS = 50;
const SERVICES = ['web', 'cart', 'stock', 'billing'];
const POLICIES = ['--sampling', 'examples/sampling.yaml'];

/**
 * Each span is sent in one of the rounds around its root's, so many come after the decision. Only an error never
 * comes after its root: that is the one order in which a trace is rightly dropped with it.
 */
function planTraffic(random: Random) {
  const rounds = Array.from({ length: ROUNDS }, (): object[] => []);
  const traces = Array.from({ length: TRACES }, () => {
    const [id, hasError, rootRound] = [random.hex(32), random.chance(0.05), 2 + random.below(ROUNDS - 6)];
    const spans = Array.from({ length: 4 + random.below(7) }, (_, index): SpanSpec => {
      const isError = hasError && index === 2;
      const round = index === 0 ? rootRound : rootRound - 2 + random.below(isError ? 2 : 7);
      const spec: SpanSpec = {
        id: index + 1,
        parent: index === 0 ? undefined : 1 + random.below(index),
        service: SERVICES[index % SERVICES.length],
        status: isError ? 'error' : undefined,
      };
      rounds[round]!.push(resourceSpans(id, spec));
      return spec;
    });
    return { id, hasError, spanIds: spans.map((span) => spanIdOf(span.id!)) };
  });
  return { traces, rounds: rounds.map((round) => random.shuffle(round)) };
}

/** Each replica forwards to a path of its own. Requests to the path `stalls` get no answer, and count for nothing. */
async function startCollecting() {
  const state = { stalls: '', stalled: 0, received: new Map<string, { spanIds: Set<string>; paths: Set<string> }>() };
  const { origin } = await startBackEnd(({ path, body }) => {
    if (path === state.stalls) return new Promise(() => state.stalled++);
    for (const { traceId, spanId } of readOtlpProtobuf(body, { payload: 'otlp' }).spans) {
      const trace = state.received.get(traceId) ?? { spanIds: new Set(), paths: new Set() };
      state.received.set(traceId, trace);
      trace.spanIds.add(spanId);
      trace.paths.add(path);
    }
  });
  return Object.assign(state, { url: origin });
}

it('samples whole traces while one replica is killed and another is added', async () => {
  const random = new Random(13);
  const { traces, rounds } = planTraffic(random);
  const [redis, backEnd] = await Promise.all([startRedis(), startCollecting()]);
  onTestFinished(() => redis.stop());
  const buffer = openBuffer(redis, { keyPrefix: DEFAULTS.keyPrefix, shards: DEFAULTS.shards });
  const stats = () => buffer.stats();
  const flagsOf = (name: string) => ['--redis', redis.url, '--forward', `${backEnd.url}/${name}`, ...POLICIES];

  async function startReplica(name: string) {
    // A trace waits for its root however slow the machine is. The window lets late spans fall due as soon.
    const timeouts = ['--root-timeout-ms', '20', '--timeout-ms', '590000', '--lease-ms', '3000'];
    const serve = startCli(['serve', '--port', '0', ...flagsOf(name), ...timeouts, '--late-span-window-ms', '590000']);
    onTestFinished(() => void serve.child.kill('SIGKILL'));
    const url = await until(`${name} listens`, () => /Listening on (\S+)/.exec(serve.output.stderr)?.[1]);
    return { ...serve, url };
  }
  const replicas = await Promise.all(['first', 'second', 'third'].map(startReplica));

  async function post(spans: object[], to = random.pick(replicas)) {
    const body = JSON.stringify({ resourceSpans: spans });
    const request = { method: 'POST', headers: { 'content-type': 'application/json' }, body };
    const answer = await fetch(`${to.url}/v1/traces`, request).catch(() => undefined);
    await answer?.arrayBuffer().catch(() => {});
    if (!answer) return post(spans);
    expect(answer.status).toBe(200);
  }

  let killedWhileForwarding = false;
  for (const [round, spans] of rounds.entries()) {
    if (round === 3) backEnd.stalls = '/first';
    if (round === ROUNDS / 2) replicas.push(await startReplica('fourth'));
    const requests = [];
    while (spans.length > 0) requests.push(post(spans.splice(0, REQUEST_SPANS)));
    if (backEnd.stalled > 0 && !killedWhileForwarding) killedWhileForwarding = replicas.shift()!.child.kill('SIGKILL');
    await Promise.all(requests);
    await until('the due traces are claimed', async () => (await stats()).segments.due === 0);
  }
  expect(killedWhileForwarding).toBe(true);

  await until('every span is forwarded or dropped', async () => (await stats()).spans.buffered === 0);

  const arrived = traces.filter(({ id }) => backEnd.received.has(id));
  const inPart = arrived.filter(({ id, spanIds }) =>
    spanIds.some((spanId) => !backEnd.received.get(id)!.spanIds.has(spanId)),
  );
  const errors = traces.filter(({ hasError }) => hasError).length;
  const byChance = arrived.filter(({ hasError }) => !hasError).length;
  expect(inPart).toEqual([]);
  expect(arrived.length - byChance).toBe(errors);
  const paths = [...backEnd.received.values()].map((trace) => trace.paths);
  const bySeveral = paths.filter(({ size }) => size > 1).length;
  expect(bySeveral).toBeGreaterThan(arrived.length / 4);
  expect(paths.some((some) => some.has('/fourth'))).toBe(true);
  const others = TRACES - errors;
  expect(Math.abs(byChance - others * 0.1)).toBeLessThan(3.5 * Math.sqrt(others * 0.1 * 0.9));

  const { delivered, accepted } = await balancedCounts(buffer);
  const { kept, dropped, policies } = (await stats()).sampling!;
  expect(policies.map(({ policy, traces }) => [policy, traces])).toEqual([
    ['baseline', byChance],
    ['errors', errors],
    [null, TRACES - arrived.length],
  ]);
  expect([kept.spans + dropped.spans, delivered]).toEqual([accepted, accepted]);

  const table = (await runCli(['stats', '--redis', redis.url])).stdout.replaceAll(',', '');
  expect(table).toMatch(new RegExp(`kept +${arrived.length} +${kept.spans}\n +baseline +${byChance} `));
  const metrics = await (await fetch(`${replicas[0].url}/metrics`)).text();
  expect(metrics).toMatch(/^spans_buffer_sampling_traces_total\{.*decision="kept",policy="errors".*\} [1-9]/m);
  if (process.env.SAMPLING_TRACES)
    console.log({ traces: TRACES, spans: accepted, errors, byChance, others, bySeveral });
}, 600_000);
