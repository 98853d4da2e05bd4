// The files of `senders/` among the public inputs, each in the shape of what a real sender writes.
import { describe, expect, it } from 'vitest';
import { readSpanFile } from '../../src/files.js';
import type { Span } from '../../src/index.js';
import { viewSpan } from '../../src/otlp.js';
import { forwarded } from '../formats/forwarded.js';
import { hasInputs, inputPath } from '../support/inputs.js';

async function read(name: string) {
  const found = { spans: [] as Span[], problems: [] as string[] };
  const onWarning = (warning: string) => found.problems.push(warning);
  for await (const { spans, problems } of readSpanFile(inputPath(`senders/${name}`), { onWarning })) {
    found.spans.push(...spans);
    found.problems.push(...problems);
  }
  return found;
}

async function spansOf(name: string) {
  const { spans, problems } = await read(name);
  expect(problems).toEqual([]);
  return spans;
}

describe.skipIf(!hasInputs)('among the files of real senders', () => {
  it.each(['span-attachment-first.envelope', 'traces-logs-metrics.bin'])('%s has two spans', async (name) => {
    expect(await spansOf(name)).toHaveLength(2);
  });

  it('kind-as-word.json has two roots', async () => {
    const roots = (await spansOf('kind-as-word.json')).filter(({ isSegmentSpan }) => isSegmentSpan);
    expect(roots.map(({ projectId }) => projectId)).toEqual(['edge', 'function']);
  });

  it('go-encoding-json.json has its project and its values', async () => {
    const [span] = await spansOf('go-encoding-json.json');
    expect([span!.projectId, viewSpan(span!).attribute('step')]).toEqual(['build', 'link']);
  });

  it('status-upper-case.jsonl has no error', async () => {
    expect((await spansOf('status-upper-case.jsonl')).map((span) => viewSpan(span).status)).toEqual(['ok']);
  });

  it('whole-double.envelope keeps its doubles', async () => {
    const { spans } = forwarded(await spansOf('whole-double.envelope'))[0]!;
    const values = spans.map(({ attributes }) => attributes.cls ?? attributes.ratio);
    expect(values).toEqual([{ doubleValue: 0 }, { doubleValue: 1 }, { doubleValue: 1.5 }]);
  });

  it('nanoseconds.envelope lasts 300 ns', async () => {
    expect(forwarded(await spansOf('nanoseconds.envelope'))[0]!.spans).toMatchObject([{ durationNs: 300 }]);
  });

  it('otlp-as-yaml.yaml is refused as YAML', async () => {
    expect(await read('otlp-as-yaml.yaml')).toEqual({ spans: [], problems: [expect.stringContaining('is YAML')] });
  });
});
