// A fleet of services that call each other. Each process exports only its own spans, as OpenTelemetry's SDKs do.
import { inventProject, type Project } from '../payloads.js';
import { Random } from '../random.js';
import { type Attributes, type SentSpan, writeRequest } from './otlp.js';

export const SERVICES = 12;
export const PROCESSES_PER_SERVICE = 4;
/** The defaults of OpenTelemetry's batching span processor. */
const EXPORT = { spans: 512, afterMs: 5000 };
const ENTRY_SERVICES = 3;
/** By depth, the chance of each of three possible calls to another service. */
const CALL_CHANCES = [0.5, 0.3, 0.2];
const SHARES = { failed: 0.01, slow: 0.01 };
const FLAGS = { localParent: 0x101, remoteParent: 0x301 };
const SLOW_MS = 2500;

export interface FleetTrace {
  id: string;
  spans: number;
  /** It failed or was slow. */
  isNotable: boolean;
  /** When its first and its last span are sent. */
  firstMs: number;
  lastMs: number;
}

export interface FleetRequest {
  atMs: number;
  spans: number;
  body: Buffer;
}

interface Process {
  project: Project;
  resource: Attributes;
  spans: (SentSpan & { trace: FleetTrace })[];
}

/** Traces start at an even pace over `durationMs`. Their last spans are sent some seconds after that. */
export function inventFleet(spansPerSecond: number, durationMs: number, seed: number) {
  const random = new Random(seed);
  const services = Array.from({ length: SERVICES }, (_, index) => inventService(random, index));
  const traces: FleetTrace[] = [];
  for (let atMs = 0; atMs < durationMs; atMs += (1000 * traces.at(-1)!.spans) / spansPerSecond) {
    traces.push(inventTrace(random, services, atMs));
  }
  const requests = services.flat().flatMap((process) => exportsOf(random, process));
  return { traces, requests };
}

function inventService(random: Random, index: number): Process[] {
  const project = inventProject(random);
  const name = `${project.hosts[0]!.split('-')[0]}-${index}`;
  const replicaSet = `${name}-${random.hex(10)}`;
  return Array.from({ length: PROCESSES_PER_SERVICE }, () => ({
    project,
    spans: [],
    resource: {
      'service.name': name,
      'service.version': String(project.attributes['sentry.release']),
      'service.instance.id': random.hex(32),
      'deployment.environment.name': 'production',
      'host.name': random.pick(project.hosts),
      'os.type': 'linux',
      'container.id': random.hex(64),
      'k8s.cluster.name': 'production-1',
      'k8s.namespace.name': 'default',
      'k8s.replicaset.name': replicaSet,
      'k8s.pod.name': `${replicaSet}-${random.hex(6)}`,
      'k8s.pod.uid': random.hex(32),
      'process.pid': 1 + random.below(300),
      'process.runtime.name': 'nodejs',
      'telemetry.sdk.language': 'nodejs',
      'telemetry.sdk.name': 'opentelemetry',
      'telemetry.sdk.version': '2.0.0',
    },
  }));
}

function inventTrace(random: Random, services: Process[][], atMs: number): FleetTrace {
  const [isFailed, isSlow] = [random.chance(SHARES.failed), random.chance(SHARES.slow)];
  const trace = { id: random.hex(32), spans: 0, isNotable: isFailed || isSlow, firstMs: Infinity, lastMs: 0 };
  const spans: SentSpan[] = [];

  type Operation = Project['routes'][number]['request'];
  function add(process: Process, operation: Operation, parent: SentSpan | undefined, kind: 'server' | 'client') {
    const { 'sentry.op': op, ...attributes } = operation.attributes(random);
    const lengthMs = parent ? parent.endMs - parent.startMs : isSlow ? SLOW_MS : Math.min(random.logNormal(80, 1), 900);
    const startMs = parent ? parent.startMs + (random.fraction() * lengthMs) / 2 : atMs;
    const span = {
      trace,
      traceId: trace.id,
      spanId: random.hex(16),
      parentSpanId: parent?.spanId,
      scope: `@opentelemetry/instrumentation-${String(op).split('.')[0]}`,
      name: operation.name,
      kind,
      startMs,
      endMs: startMs + (parent ? (random.fraction() * lengthMs) / 2 : lengthMs),
      attributes: { ...attributes, 'server.address': random.pick(process.project.hosts), 'server.port': 8443 },
      flags: parent && kind === 'server' ? FLAGS.remoteParent : FLAGS.localParent,
    };
    process.spans.push(span);
    spans.push(span);
    return span;
  }

  function handle(service: Process[], caller: SentSpan | undefined, depth: number) {
    const process = random.pick(service);
    const { request, operations } = random.pick(process.project.routes);
    const server = add(process, request, caller, 'server');
    for (let work = random.below(3); work >= 0; work--) add(process, random.pick(operations), server, 'client');
    for (let call = 0; call < 3; call++) {
      if (!random.chance(CALL_CHANCES[depth] ?? 0)) continue;
      handle(random.pick(services), add(process, random.pick(operations), server, 'client'), depth + 1);
    }
  }

  handle(services[random.below(ENTRY_SERVICES)]!, undefined, 0);
  random.pick(spans).isError = isFailed;
  trace.spans = spans.length;
  return trace;
}

/** A process sends when it has a full batch, or when its timer runs out. */
function exportsOf(random: Random, { resource, spans }: Process): FleetRequest[] {
  const requests: FleetRequest[] = [];
  spans.sort((a, b) => a.endMs - b.endMs);
  for (let timerMs = random.fraction() * EXPORT.afterMs; spans.length > 0;) {
    const batch = spans.slice(0, EXPORT.spans).filter(({ endMs }) => endMs <= timerMs);
    const atMs = batch.length === EXPORT.spans ? batch.at(-1)!.endMs : timerMs;
    timerMs = atMs + EXPORT.afterMs;
    for (const { trace } of spans.splice(0, batch.length)) {
      trace.firstMs = Math.min(trace.firstMs, atMs);
      trace.lastMs = Math.max(trace.lastMs, atMs);
    }
    if (batch.length > 0) requests.push({ atMs, spans: batch.length, body: writeRequest(resource, batch) });
  }
  return requests;
}
