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
});
