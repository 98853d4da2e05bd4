// A real OpenTelemetry Collector, to compare answers with. OTELCOL names a build that has the OTLP receiver, the
// tail_sampling processor and the file exporter.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import type { TestContext } from 'vitest';

const binary = process.env.OTELCOL;

export interface Question {
  /** Blocks of `tail_sampling` settings. Each gets a pipeline of its own, and all the requests. */
  samplers: object[];
  /** Requests in OTLP's JSON, which are sent one after the other. */
  requests: object[];
  /** Such as `usetracestate` and `recordpolicy`. */
  gates?: string[];
}

export interface KeptSpan {
  traceId: string;
  spanId: string;
  name: string;
  traceState: string;
  /** Those with text as their value. */
  scopeAttributes: Record<string, string>;
}

export function skipWithoutCollector({ skip }: Pick<TestContext, 'skip'>): void {
  skip(!binary, 'OTELCOL does not name an OpenTelemetry Collector');
}

/** Gives the spans that each sampler kept. If the Collector does not start, rejects with what it said. */
export async function askCollector({ samplers, requests, gates = [] }: Question): Promise<KeptSpan[][]> {
  const directory = await mkdtemp(join(tmpdir(), 'collector-'));
  const outputs = samplers.map((_, index) => join(directory, `${index}.jsonl`));
  const config = join(directory, 'config.json');
  await writeFile(config, JSON.stringify(configOf(samplers, outputs)).replaceAll('$', '$$$$'));
  const flags = gates.map((gate) => `--feature-gates=processor.tailsamplingprocessor.${gate}`);
  const child = spawn(binary!, ['--config', config, ...flags], { stdio: ['ignore', 'ignore', 'pipe'] });
  const closed = once(child, 'close');
  try {
    const address = await addressIn(child.stderr);
    for (const request of requests) {
      const headers = { 'content-type': 'application/json' };
      const response = await fetch(`http://${address}/v1/traces`, {
        method: 'POST',
        headers,
        body: JSON.stringify(request),
      });
      const reply = await response.text();
      if (!response.ok) throw new Error(`The Collector answered ${response.status}: ${reply}`);
    }
    // It judges the traces that it holds before it ends.
    child.kill('SIGTERM');
    await closed;
    return await Promise.all(outputs.map(async (path) => spansInLines(await readFile(path, 'utf8'))));
  } finally {
    child.kill('SIGKILL');
    await rm(directory, { recursive: true, force: true });
  }
}

function configOf(samplers: object[], outputs: string[]) {
  const each = (name: string, valueAt: (index: number) => object) =>
    Object.fromEntries(samplers.map((_, index) => [`${name}/${index}`, valueAt(index)]));
  return {
    receivers: { otlp: { protocols: { http: { endpoint: '127.0.0.1:0' } } } },
    processors: each('tail_sampling', (index) => ({ ...samplers[index], decision_wait: '120s' })),
    exporters: each('file', (index) => ({ path: outputs[index] })),
    service: {
      telemetry: { metrics: { level: 'none' }, logs: { sampling: { enabled: false } } },
      pipelines: each('traces', (index) => ({
        receivers: ['otlp'],
        processors: [`tail_sampling/${index}`],
        exporters: [`file/${index}`],
      })),
    },
  };
}

function addressIn(log: NodeJS.ReadableStream): Promise<string> {
  return new Promise((resolve, reject) => {
    const said: string[] = [];
    let address: string | undefined;
    createInterface(log)
      .on('line', (line) => {
        if (!line.includes('\tinfo\t') && !address) said.push(line);
        address ??= /Starting HTTP server.*"(127\.0\.0\.1:\d+)"/.exec(line)?.[1];
        if (address && line.includes('Everything is ready')) resolve(address);
      })
      .on('close', () => reject(new Error(`The Collector did not start: ${said.join('\n')}`)));
  });
}

interface Request {
  resourceSpans?: {
    scopeSpans: {
      scope?: { attributes?: { key: string; value: { stringValue?: string } }[] };
      spans: (Pick<KeptSpan, 'traceId' | 'spanId'> & Partial<KeptSpan>)[];
    }[];
  }[];
}

function spansInLines(text: string): KeptSpan[] {
  const requests = text.split('\n').flatMap((line) => (line ? (JSON.parse(line) as Request) : []));
  const scopes = requests.flatMap(({ resourceSpans = [] }) => resourceSpans.flatMap(({ scopeSpans }) => scopeSpans));
  return scopes.flatMap(({ scope, spans }) => {
    const texts = (scope?.attributes ?? []).filter(({ value }) => value.stringValue !== undefined);
    const scopeAttributes = Object.fromEntries(texts.map(({ key, value }) => [key, value.stringValue!]));
    return spans.map(({ traceId, spanId, name = '', traceState = '' }) => ({
      traceId,
      spanId,
      name,
      traceState,
      scopeAttributes,
    }));
  });
}
