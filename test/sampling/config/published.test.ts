import { readdirSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { stringify } from 'yaml';
import { readSamplingConfig } from '../../../src/sampling.js';
import { hasInputs, inputPath, readInput } from '../../support/inputs.js';
import { ERRORS } from '../support.js';

const read = (input: string | Buffer, env = {}) => readSamplingConfig(input, { name: 'f', env });
const policies = [ERRORS];
const pipeline = (...processors: string[]) => ({ receivers: ['otlp'], processors, exporters: ['otlp'] });
const collectorWith = (pipelines: object, more: object = {}) => ({
  processors: { tail_sampling: { policies }, ...more },
  service: { pipelines },
});
const collector = collectorWith({ traces: pipeline('tail_sampling') });
const configMap = (text: string) => ({ kind: 'ConfigMap', data: { 'other.txt': 'a: [', relay: text } });
const documents = (...all: object[]) => all.map((one) => stringify(one)).join('---\n');

describe("a Collector's configuration", () => {
  const resource = { kind: 'OpenTelemetryCollector', spec: { config: collector } };
  const annotations = { 'kubectl.kubernetes.io/last-applied-configuration': JSON.stringify(resource) };

  it.each(
    Object.entries({
      "Helm's values": stringify({ policies: { egress: true }, service: { type: 'ClusterIP' }, config: collector }),
      "a subchart's values": stringify({
        global: { key: '${env:UNSET}' },
        agent: { config: { processors: { tail_sampling: null } } },
        gateway: { config: collector },
      }),
      "the operator's resource": stringify(resource),
      "the operator's older resource": stringify({ ...resource, spec: { config: stringify(collector) } }),
      'a ConfigMap': stringify(configMap(stringify(collector))),
      "kubectl's JSON of a ConfigMap": JSON.stringify(configMap(stringify(collector))),
      "kubectl's list": stringify({ kind: 'List', items: [{ metadata: { annotations }, ...resource }] }),
      'several documents, of which another is faulty': `a: 1\na: 2\n---\n${documents({ kind: 'Service' }, resource)}`,
      'the document whose pipeline uses it': documents({ processors: { tail_sampling: { policies: [] } } }, resource),
    }),
  )('is found in %s', async (_, text) => {
    const { sampling, notices } = await read(text);
    expect(sampling.policies).toEqual(policies);
    expect(notices).toEqual([expect.stringMatching(/^f:\d+:\d+: Only \S*processors.tail_sampling is read/)]);
  });

  it.each([
    [
      'processors:\n  tail_sampling:\n\n    decision_wait: soon\n    policies: [{ name: a, type: always_sample }]\n',
      /^f:8:9: .*decision_wait must be/,
    ],
    ['processors:\n  tail_sampling:\n    policies: []\n    policies: []\n', /^f:8:9: This is not valid YAML/],
  ])("has a fault inside a ConfigMap named by the file's own line", async (text, message) => {
    await expect(read(stringify(configMap(text)))).rejects.toThrow(message);
  });

  it.each([
    [documents(resource, resource), /^f:\d+:7: The file has several tail samplers: .* at f:5:7, /],
    ['// ours\notelcol.processor.tail_sampling "a" {\n  policy {}\n}', /^f:2: This is the format of Grafana Alloy/],
    [stringify(configMap('otelcol.processor.tail_sampling "a" {\n}\n')), /^f:5: This is the format of Grafana Alloy/],
    [stringify({ traces: { configs: [{ tail_sampling: { policies } }] } }), /^f:3:7: .* format of Grafana Agent/],
    [`{{- if .Values.enabled }}\n${stringify(collector)}`, /^f:1:\d+: .* "helm template"/],
    [documents({ kind: 'Service' }, { kind: 'Deployment' }), /^f: The file holds no policies: it has neither/],
    ['a: &a { b: *a }', /The file holds no policies/],
  ])('is refused by its cause in case %#', async (text, message) => {
    await expect(read(text)).rejects.toThrow(message);
  });
});

describe('the pipelines of a file', () => {
  it('have each processor of traces named, since none runs', async () => {
    const pipelines = {
      'traces/in': pipeline('redaction'),
      traces: pipeline('attributes/scrub', 'tail_sampling'),
      logs: pipeline('filter'),
    };
    const { notices } = await read(stringify(collectorWith(pipelines, { unlisted: {} })));
    expect(notices[1]).toMatch(/These processors do not run here: "redaction", "attributes\/scrub"\. .* secret/);
  });

  it('keep every trace if none has the sampler, as a Collector does', async () => {
    const { sampling, notices } = await read(stringify(collectorWith({ traces: pipeline() })));
    expect(sampling.policies).toEqual([{ name: 'in no pipeline', type: 'always_sample' }]);
    expect(notices[1]).toMatch(/"tail_sampling" is in no pipeline, so every trace is kept/);
  });

  it.each([{}, { traces: { exporters: ['otlp'] } }, { traces: pipeline('${env:SAMPLER}') }])(
    'leave the policies in force if they are not spelled out: %j',
    async (pipelines) => {
      const { sampling, notices } = await read(stringify({ config: collectorWith(pipelines, { redaction: {} }) }));
      expect(sampling.policies).toEqual(policies);
      expect(notices.join('\n')).toMatch(/"redaction".*\n.*is in no pipeline that this file spells out/);
    },
  );
});

describe('loose forms', () => {
  const withValues = (values: unknown) =>
    stringify([{ name: '${env:N}', type: 'string_attribute', string_attribute: { key: 'k', values } }]);
  const env = { N: '200', LIST: '[a, "${env:N}"]' };

  it.each([
    ['${env:LIST}', ['a', '${env:N}']],
    ['${env:UNSET:-[shop, stock]}', ['shop', 'stock']],
    [
      ['${env:N}', '${env:LIST}', '${env:UNSET:-${env:N}}'],
      ['200', env.LIST, '200'],
    ],
  ])('read the values %j', async (given, values) => {
    const { sampling } = await read(withValues(given), env);
    expect(sampling.policies).toMatchObject([{ name: '200', string_attribute: { values } }]);
  });

  it('take all the policies, a boolean and a number from variables', async () => {
    const text = 'policies: ${env:P}\nsample_on_first_match: ${env:B}\nmaximum_trace_size_bytes: ${env:N}';
    const { sampling } = await read(text, { P: JSON.stringify(policies), B: 'True', N: '1e3' });
    expect(sampling).toEqual({ policies, sampleOnFirstMatch: true, maxTraceBytes: 1000 });
  });

  it.each([
    [stringify({ num_shards: 4, policies }), /^f:1:1: num_shards is ignored/],
    [stringify({ sampling_strategy: 'span-ingest', policies }), /sampling_strategy is ignored: .* may keep a trace/],
    [withValues(['{{ .Values.name }}']), /part of a template/],
    [withValues('a, b'), /cut at each comma, as a Collector does: "a", " b"/],
  ])('get a notice in case %#', async (text, notice) => {
    expect((await read(text, env)).notices).toEqual([expect.stringMatching(notice)]);
  });
});

describe.skipIf(!hasInputs)('public files', () => {
  const {
    accepted = [],
    refused = {},
    env = {},
  } = (hasInputs ? JSON.parse(readInput('policies/configs.json').toString()) : {}) as {
    accepted?: string[];
    refused?: object;
    env?: Record<string, object>;
  };

  it('load, if a Collector starts with them', async () => {
    expect(accepted).toHaveLength(59);
    for (const name of accepted) {
      const { sampling } = await readSamplingConfig(readInput(`configs/${name}`), { name, env: { ...env[name] } });
      expect(sampling.policies).not.toHaveLength(0);
    }
  });

  it("are refused by name, if they are in Grafana's formats", async () => {
    const others = readdirSync(inputPath('configs')).filter(
      (name) => name.endsWith('.yaml') && !accepted.includes(name) && !(name in refused),
    );
    expect(others).not.toHaveLength(0);
    for (const name of others)
      await expect(read(readInput(`configs/${name}`))).rejects.toThrow(/Grafana (Alloy|Agent)/);
  });
});
