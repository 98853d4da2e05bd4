// Policies and traces with the answers that a real Collector gave, from the folder that SPAN_INPUTS_DIR names.
import { describe, expect, it } from 'vitest';
import { readOtlpJson } from '../../src/otlp.js';
import { readSamplingConfig } from '../../src/sampling.js';
import { sampleRecording } from '../../src/sampling/recording.js';
import { SINGLE, useDeployment } from '../support/deployments.js';
import { hasInputs, readInput } from '../support/inputs.js';
import { keptOf } from './judging.js';

interface Case {
  kept?: string[];
  /** So many of these were kept, and which ones varies. */
  some?: { count: number; of: string[] }[];
  refused?: boolean;
  naming?: string;
  gates?: string[];
  tracestate?: Record<string, string>;
  scopeAttributes?: Record<string, Record<string, string>>;
}

const textOf = (name: string) => readInput(`policies/${name}`).toString();
const cases = Object.entries<Case>(hasInputs ? JSON.parse(textOf('expected.json')) : { none: {} });

describe.skipIf(!hasInputs)("the Collector's recorded answers", () => {
  const rig = useDeployment(SINGLE);

  it.each(cases)('%s', async (name, { kept, some, refused, naming, gates = [], tracestate, scopeAttributes }) => {
    const invertMatch = name.startsWith('invert') ? 'negate' : undefined;
    const reading = readSamplingConfig(textOf(`${name}.yaml`), { env: {}, invertMatch });
    if (refused) return expect(reading).rejects.toThrow(naming);
    const { sampling } = await reading;

    const lines = textOf(`${name}.jsonl`).trim().split('\n');
    const recording = {
      recordThreshold: gates.includes('usetracestate'),
      recordPolicy: gates.includes('recordpolicy'),
    };
    const spans = await keptOf(
      rig,
      (buffer) => sampleRecording(buffer, { ...sampling, ...recording }),
      lines.flatMap((line) => readOtlpJson(line, { payload: 'otlp' }).spans),
    );
    const ids = [...new Set(spans.map(({ traceId }) => traceId))].sort();
    const bySpan = (key: 'traceState' | 'scopeAttributes') => Object.fromEntries(spans.map((s) => [s.spanId, s[key]]));

    if (some)
      expect(some.map(({ of }) => ids.filter((id) => of.includes(id)).length)).toEqual(some.map(({ count }) => count));
    else expect(ids).toEqual(kept);
    if (tracestate) expect(bySpan('traceState')).toEqual(tracestate);
    if (scopeAttributes) expect(bySpan('scopeAttributes')).toEqual(scopeAttributes);
  });
});
