import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { attachSampler, readSamplingConfig } from '../../src/sampling.js';
import { SINGLE, useDeployment } from '../support/deployments.js';
import { keptOf } from './judging.js';
import { type SpanSpec, spansOf, traceIdOf } from './support.js';

const rig = useDeployment(SINGLE);
const manual = readFileSync(new URL('../../docs/sampling.md', import.meta.url), 'utf8');
const THE_REST = '- { name: rest, type: always_sample }';

const path = (value: string) => ({ attributes: { 'url.path': value } });
const query = (endMs: number) => ({ endMs, attributes: { 'db.system.name': 'postgresql' } });
const threw = (type: string) => ({ events: [{ name: 'exception', attributes: { 'exception.type': type } }] });

it.each<[string, SpanSpec[], boolean]>([
  ['Keep by the root span', [{ name: 'POST /checkout' }, { parent: 1 }], true],
  ['Keep by the root span', [{}, { name: 'POST /checkout', parent: 1 }], false],
  ['Drop health checks', [path('/healthz'), { parent: 1 }], false],
  ['Drop health checks', [path('/healthz'), { parent: 1, status: 'error' }], true],
  ['Drop health checks', [{}, { ...path('/healthz'), parent: 1 }], true],
  ['Keep a trace with one slow span', [{}, query(501)], true],
  ['Keep a trace with one slow span', [{ endMs: 9000 }, query(500)], false],
  ['Keep a trace with an exception event', [{}, threw('TypeError')], true],
  ['Keep a trace with an exception event', [threw('AbortError'), { name: 'exception' }], false],
])('the recipe "%s" on %j keeps it: %s', async (title, spans, isKept) => {
  const recipe = manual.split(`### ${title}\n`)[1]!.split(/```(?:yaml)?\n/)[1]!;
  const { sampling } = await readSamplingConfig(title.startsWith('Drop') ? recipe + THE_REST : recipe);
  const kept = await keptOf(rig, (buffer) => attachSampler(buffer, sampling), spansOf(traceIdOf(1), spans));
  expect(kept).toHaveLength(isKept ? spans.length : 0);
  expect(rig.warnings.filter((text) => text.includes('condition'))).toEqual([]);
});

it.each([
  ['ignore', 1],
  ['propagate', 1],
  ['silent', 0],
] as const)('under error_mode %s, warns %i times of a condition that keeps failing', async (error_mode, count) => {
  const ottl_condition = { error_mode, span: ['false', 'attributes["n"] + 1 > 5'] };
  const policies = [{ name: 'sum', type: 'ottl_condition', ottl_condition } as const];
  const spans = spansOf(traceIdOf(1), [{}, { attributes: { n: 'text' } }]);
  await keptOf(rig, (buffer) => attachSampler(buffer, { policies }), spans);
  expect(rig.warnings.filter((text) => text.includes('condition'))).toEqual(
    new Array(count).fill(expect.stringMatching(/policies\[0\].ottl_condition.span\[1\] failed .* cannot take nil/)),
  );
});
