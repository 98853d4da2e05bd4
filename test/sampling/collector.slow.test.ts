// Random policies and traces, through a real Collector and through the sampler. SAMPLING_SEED draws others.
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { readOtlpJson } from '../../src/otlp.js';
import { attachSampler, readSamplingConfig } from '../../src/sampling.js';
import { askCollector, type KeptSpan, skipWithoutCollector } from '../support/collector.js';
import { SINGLE, useDeployment } from '../support/deployments.js';
import { drawRequests, samplerSettings } from './arbitraries.js';
import { keptOf } from './judging.js';

const rig = useDeployment(SINGLE);
const SEED = Number(process.env.SAMPLING_SEED ?? 1);
const [SAMPLERS, TRACES] = [150, 100];

const bySpanId = (spans: KeptSpan[]) => Object.fromEntries(spans.map((span) => [span.spanId, span]));

it.for([[[]], [['recordpolicy']], [['recordpolicy', 'usetracestate']]] as [string[]][])(
  'keeps the spans that the Collector keeps, and writes the same into them, with the gates %j',
  { timeout: 200_000 },
  async ([gates], context) => {
    skipWithoutCollector(context);
    const seed = 3 * SEED + gates.length;
    const samplers = fc.sample(samplerSettings, { numRuns: SAMPLERS, seed });
    const requests = drawRequests(TRACES, seed);
    const spans = requests.flatMap((request) => readOtlpJson(JSON.stringify(request), { payload: 'otlp' }).spans);
    const answers = await askCollector({ samplers, requests, gates });
    const telling = answers.filter(({ length }) => length > 0 && length < spans.length);
    expect(telling.length).toBeGreaterThan(SAMPLERS / 2);

    for (const [index, settings] of samplers.entries()) {
      const file = JSON.stringify(settings);
      const { sampling } = await readSamplingConfig(file, { invertMatch: 'negate' });
      const recording = {
        recordPolicy: gates.includes('recordpolicy'),
        recordThreshold: gates.includes('usetracestate'),
      };
      const kept = await keptOf(rig, (buffer) => attachSampler(buffer, { ...sampling, ...recording }), spans);
      expect(bySpanId(kept), file).toEqual(bySpanId(answers[index]!));
    }
  },
);
