import { readFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { stringify } from 'yaml';
import { readSamplingConfig } from '../../../src/sampling.js';
import { ERRORS } from '../support.js';

const read = (input: string | Buffer, env = {}) => readSamplingConfig(input, { name: 'f', env });
const policies = [ERRORS, { name: 'café', type: 'always_sample' }];
const block = stringify({ policies });
const utf16 = (text: string) => Buffer.from(text, 'utf16le');
const withPolicy = (text: string) => `policies:\n  - name: p\n    ${text.replaceAll('\n', '\n    ')}\n`;

describe('the forms of a file', () => {
  it.each(
    Object.entries({
      'the settings': block,
      'a list': stringify(policies),
      'the block with its name': stringify({ tail_sampling: { policies } }),
      'a named processor': stringify({ processors: { 'tail_sampling/edge': { policies } } }),
      JSON: JSON.stringify({ policies }),
      'JSON with tabs': JSON.stringify({ policies }, null, '\t'),
      'document markers': `---\n${block}---\n`,
      'a byte-order mark and CRLF': Buffer.from(`\ufeff${block.replaceAll('\n', '\r\n')}`),
      'CR alone': block.replaceAll('\n', '\r'),
      'UTF-16LE': utf16(`\ufeff${block}`),
      'UTF-16BE without a mark': utf16(block).swap16(),
    }),
  )('reads %s', async (_, input) => {
    expect(await read(input)).toEqual({ sampling: { policies, sampleOnFirstMatch: false }, timeouts: {}, notices: [] });
  });

  it("takes the sampler that a Collector's pipeline uses, and says what it leaves", async () => {
    const { sampling, notices } = await read(
      stringify({
        exporters: { otlp: { endpoint: '${env:UNSET}' } },
        processors: {
          'tail_sampling/old': { policies: [] },
          tail_sampling: { num_traces: 5, decision_cache: { sampled_cache_size: 9 }, policies },
        },
        service: { pipelines: { traces: { processors: ['batch', 'tail_sampling'] } } },
      }),
    );
    expect(sampling.policies).toEqual(policies);
    expect(notices).toEqual([
      expect.stringMatching(/^f:7:3: Only processors.tail_sampling is read/),
      expect.stringMatching(/^f:7:3: These processors do not run here: "batch"\./),
      expect.stringMatching(/^f:8:5: num_traces is ignored: /),
      expect.stringMatching(/^f:9:5: decision_cache is ignored: /),
    ]);
  });

  it('follows anchors and merge keys', async () => {
    const { sampling } = await read('- &a { name: a, type: always_sample }\n- { <<: *a, name: b }');
    expect(sampling.policies[1]).toEqual({ name: 'b', type: 'always_sample' });
  });

  it('reads the example', async () => {
    const { sampling, timeouts, notices } = await read(readFileSync('examples/sampling.yaml'));
    expect([sampling.policies.length, timeouts.timeoutMs, notices]).toEqual([4, 10_000, []]);
  });
});

it.each([
  ['decision_wait: 1m30.5s', { timeoutMs: 90_500, rootTimeoutMs: 90_500 }],
  ['decision_wait: 250ms\ndecision_wait_after_root_received: 0s', { timeoutMs: 250, rootTimeoutMs: 250 }],
  ['decision_wait: 30s\ndecision_wait_after_root_received: 2s', { timeoutMs: 30_000, rootTimeoutMs: 2000 }],
  ['decision_wait_after_root_received: 2s', { rootTimeoutMs: 2000 }],
])('takes the timeouts from %j', async (lines, timeouts) => {
  expect((await read(`${lines}\n${block}`)).timeouts).toEqual(timeouts);
});

it('fills in environment variables', async () => {
  const values = '["${env:A}-${B}", "^a$$", "$${env:A}", "b$", "${env:C:-c}"]';
  const text = withPolicy(`type: string_attribute\nstring_attribute: { key: k, values: ${values} }`);
  const { sampling } = await read(`sample_on_first_match: \${env:YES}\n${text}`, { A: '1', B: '$$', YES: 'true' });
  expect(sampling).toMatchObject({
    policies: [{ string_attribute: { values: ['1-$$', '^a$', '${env:A}', 'b$', 'c'] } }],
    sampleOnFirstMatch: true,
  });
});

it('gives notice of an invert_match whose meaning depends on the version of the Collector', async () => {
  const inverted = withPolicy('type: boolean_attribute\nboolean_attribute: { key: k, invert_match: true }');
  expect((await read(inverted)).notices).toEqual([]);
  expect((await read(`${inverted}  - { name: all, type: always_sample }`)).notices).toEqual([
    expect.stringMatching(/^f:2:5: Policy "p" has invert_match.*--invert-match veto .* negate/),
  ]);
  const chosen = await readSamplingConfig(`${inverted}  - { name: all, type: always_sample }`, {
    invertMatch: 'negate',
  });
  expect(chosen).toMatchObject({ notices: [], sampling: { invertMatch: 'negate' } });
});

it("passes over a block that the policy's type does not use, with a notice", async () => {
  const { notices } = await read(withPolicy('type: always_sample\nlatency: { threshold_ms: 5 }\nspan_count:'));
  expect(notices).toEqual([expect.stringMatching(/^f:4:5: In policy "p", latency is ignored/)]);
});

it('honours maximum_trace_size_bytes', async () => {
  const config = await read(`${withPolicy('type: always_sample')}maximum_trace_size_bytes: 5_000`);
  expect(config).toMatchObject({ notices: [], sampling: { maxTraceBytes: 5000 } });
});

it.each<[string | Buffer, RegExp]>([
  [withPolicy('type: adaptive\nadaptive: {}'), /^f:3:5: policies\[0\].type is "adaptive", which is not supported/],
  [withPolicy('type: constructor'), /^f:3:5: .*"constructor", which is not supported/],
  [withPolicy('type: function\nfunction: x'), /^f:3:5: .*"function", which is not supported/],
  [withPolicy('type: and\nand:\n  and_sub_policy:\n    - type: nor'), /^f:6:11: .*and_sub_policy\[0\].type is "nor"/],
  [withPolicy('type: and\nand: { and_sub_policy: [{ type: drop }] }'), /cannot be "drop" inside/],
  [withPolicy('type: and\nand: { and_sub_policy: [] }'), /and_sub_policy cannot be empty/],
  [withPolicy('type: latency\nlatency:\n  threshold: 5'), /^f:5:7: policies\[0\].latency.threshold is not supported/],
  [withPolicy('type: latency\nlatency:\nthreshold_ms: 5'), /^f:5:5: policies\[0\].threshold_ms is not supported/],
  [withPolicy('type: latency'), /^f:2:5: policies\[0\].latency is missing/],
  [withPolicy('type: latency\nlatency: { threshold_ms: 5s }'), /^f:4:16: .* must be a plain number, but is "5s"/],
  [withPolicy('type: latency\nlatency: { threshold_ms: 1,500 }'), /latency.500 is not supported/],
  [withPolicy('type: latency\nlatency: { threshold_ms: 9, upper_threshold_ms: 5 }'), /is below threshold_ms/],
  [withPolicy('type: status_code\nstatus_code: { status_codes: [OK, error] }'), /^f:4:39: .*\[1\] must be OK, ERROR/],
  [withPolicy('type: probabilistic\nprobabilistic: { sampling_percentage: -1 }'), /0 or more/],
  [withPolicy('type: numeric_attribute\nnumeric_attribute: { key: k }'), /Give at least one/],
  [withPolicy('type: boolean_attribute\nboolean_attribute: { key: k, value: yes }'), /true or false, but is "yes"/],
  [withPolicy('type: trace_state\ntrace_state: { key: k, values: [1.10] }'), /must be text in quotes/],
  [
    withPolicy("type: string_attribute\nstring_attribute: { key: k, values: ['(?=a)'], enabled_regex_matching: true }"),
    /values\[0\] is not a pattern in RE2/,
  ],
  ['- { name: a, type: always_sample }\n- { name: a, type: always_sample }', /^f:2:5: .*"a", as that of an earlier/],
  ['- type: always_sample', /^f:1:3: policies\[0\].name is missing/],
  [`${block}decision_wiat: 5s`, /^f:9:1: decision_wiat is not supported/],
  [`decision_wait: 10\n${block}`, /^f:1:1: decision_wait must be a duration with its unit/],
  [`decision_wait: 1,5s\n${block}`, /must be a duration/],
  [`decision_wait: \${env:WAIT}\n${block}`, /^f:1:1: decision_wait needs the environment variable WAIT/],
  ['policies: ${file:more.yaml}', /only environment variables/],
  ['policies: &a [{ name: a, type: and, and: { and_sub_policy: *a } }]', /holds itself/],
  ['policies: []', /^f:1:1: policies cannot be empty/],
  ['processors: { batch: {} }', /^f:1:1: processors has no tail_sampling/],
  ['processors: { tail_sampling/a: {}, tail_sampling/b: {} }', /several tail samplers/],
  [`${block}${block}`, /^f:9:1: This is not valid YAML or JSON: Map keys must be unique/],
  [`${block}---\n${block}`, /^f:10:1: The file holds a second document/],
  ['{"policies": [\n{"name": "a"', /^f:2:\d+: This is not valid YAML or JSON/],
  [`decision_wait:\u00a05s\n${block}`, /^f:1:1: .* no-break space/],
  [`\`\`\`yaml\n${block}\`\`\`\n`, /^f:1:1: .* Markdown fence/],
  [`// ours\n${JSON.stringify({ policies }, null, 2)}`, /^f:1:1: .* comment must start with #/],
  [withPolicy('type: trace_state\ntrace_state: { key: k, values: [“on”] }'), /^f:4:37: .* curly quotes/],
  ['# nothing yet\n', /^f: The file holds no policies/],
  [Buffer.from(block, 'latin1'), /^f:7: The text is not UTF-8/],
  [' '.repeat(2 ** 20 + 1), /at most 1 MiB/],
])('names the place and cause of fault %#', async (input, message) => {
  await expect(read(input)).rejects.toMatchObject({ code: 'INVALID_INPUT', message: expect.stringMatching(message) });
});
