import { Compressor } from 'zstd-napi';
import type { Span } from '../src/types.js';
import { inventPayload, inventProject, inventRequest, type Project, type Request, type SpanFacts } from './payloads.js';
import { Random } from './random.js';
import { callTree, randomTree } from './trees.js';

export const WORKLOAD_NAMES = ['whole', 'scattered', 'services', 'job', 'giant'] as const;
export type WorkloadName = (typeof WORKLOAD_NAMES)[number];

export const DEFAULT_SIZE = 100_000;
/** The cap of every contestant that has one. */
export const MAX_SEGMENT_SPANS = 1000;

const PROJECTS = 20;
const MEDIAN_SEGMENT_SPANS = 12;
const MEAN_SEGMENT_SPANS = 20;
const INTERLEAVED_SEGMENTS = 1000;
const INTERLEAVED_TRACES = 100;
/** Of the projects in a trace of `services`, the share that is called more than once. */
const CALLED_AGAIN = 1 / 3;
const NEVER_ARRIVE = 0.02;
const EPOCH_MICROS = Date.UTC(2026, 0, 1) * 1000;

export interface BenchSpan extends Span {
  projectId: number;
  parentSpanId: string | null;
  isSegmentSpan: boolean;
  payload: Buffer;
  /** The right answer: the id of its root, or of the ancestor that never arrives. Only the `plain` baseline and the output check read it. */
  rootId: string;
}

export interface Workload {
  name: WorkloadName;
  spanCount: number;
  batches: BenchSpan[][];
  /** Each segment's spans in order of their end, so children come first and a root last. */
  segments: BenchSpan[][];
}

type Invent = (random: Random, projects: Project[], size: number) => BenchSpan[];

/** Each gives its spans in the order of arrival. `whole` and `scattered` hold the same ones. */
const WORKLOADS: Record<WorkloadName, { invent: Invent; share: number; batchSpans: number }> = {
  whole: { invent: (...args) => inventRequests(...args).flat(), share: 1, batchSpans: 1000 },
  scattered: {
    invent: (random, ...rest) => interleave(random, inventRequests(random, ...rest), INTERLEAVED_SEGMENTS),
    share: 1,
    batchSpans: 1000,
  },
  services: { invent: inventServices, share: 1, batchSpans: 1000 },
  job: { invent: oneSegment(callTree), share: 1 / 5, batchSpans: 100 },
  giant: { invent: oneSegment(randomTree), share: 1 / 5, batchSpans: 100 },
};

export function createWorkload(name: WorkloadName, size = DEFAULT_SIZE, seed = 1): Workload {
  const random = new Random(seed);
  const projects = Array.from({ length: PROJECTS }, () => inventProject(random));
  const { invent, share, batchSpans } = WORKLOADS[name];
  const spans = invent(random, projects, Math.ceil(size * share));
  const segments = new Map<string, BenchSpan[]>();
  for (const span of spans) append(segments, span.rootId, span);
  return { name, spanCount: spans.length, batches: chunk(spans, batchSpans), segments: [...segments.values()] };
}

/** Traces of one size and of one project, one after the other. */
export function createTraces(traceSpans: number, size: number, seed: number): BenchSpan[] {
  const random = new Random(seed);
  const projects = [inventProject(random)];
  return Array.from({ length: size / traceSpans }, () => oneSegment(callTree)(random, projects, traceSpans)).flat();
}

/** How large the payloads are, and what share of that is left after zstd at level 3. */
export function describePayloads({ segments }: Workload) {
  const compressor = new Compressor();
  const sample = segments.slice(0, 1000).map((spans) => spans.map((span) => span.payload));
  const payloads = sample.flat();
  const bytesOf = (buffers: Buffer[]) => buffers.reduce((sum, buffer) => sum + buffer.length, 0);
  const shareOf = (blocks: Buffer[]) => bytesOf(blocks.map((block) => compressor.compress(block))) / bytesOf(payloads);
  return {
    meanBytes: bytesOf(payloads) / payloads.length,
    compressedAlone: shareOf(payloads),
    compressedBySegment: shareOf(sample.map((segment) => Buffer.concat(segment))),
  };
}

export function chunk<T>(items: readonly T[], size: number): T[][] {
  return Array.from({ length: Math.ceil(items.length / size) }, (_, i) => items.slice(i * size, (i + 1) * size));
}

export function append<T>(lists: Map<string, T[]>, key: string, item: T) {
  const list = lists.get(key);
  if (list) list.push(item);
  else lists.set(key, [item]);
}

/** Keeps `width` lists going at once, and takes the next item from a random one. */
export function interleave<T>(random: Random, lists: readonly T[][], width: number): T[] {
  const active: { list: T[]; taken: number }[] = [];
  const items: T[] = [];
  let started = 0;
  while (started < lists.length || active.length > 0) {
    while (started < lists.length && active.length < width) active.push({ list: lists[started++]!, taken: 0 });
    const index = random.below(active.length);
    const source = active[index]!;
    items.push(source.list[source.taken++]!);
    if (source.taken === source.list.length) active.splice(index, 1);
  }
  return items;
}

function segmentSizes(random: Random, total: number) {
  const sigma = Math.sqrt(2 * Math.log(MEAN_SEGMENT_SPANS / MEDIAN_SEGMENT_SPANS));
  const sizes: number[] = [];
  for (let left = total; left > 0; left -= sizes.at(-1)!) {
    const size = Math.round(random.logNormal(MEDIAN_SEGMENT_SPANS, sigma));
    sizes.push(Math.min(Math.max(size, 1), MAX_SEGMENT_SPANS, left));
  }
  return sizes;
}

/** Traces of one segment each. */
function inventRequests(random: Random, projects: Project[], size: number) {
  return segmentSizes(random, size).map((spans, i) => {
    const request = inventRequest(random, random.pick(projects));
    return toSpans(random, request, randomTree(random, spans, EPOCH_MICROS + i * 5000));
  });
}

function oneSegment(inventTree: typeof randomTree): Invent {
  return (random, projects, size) =>
    toSpans(random, inventRequest(random, random.pick(projects)), inventTree(random, size, EPOCH_MICROS));
}

/** Traces over 2 to 5 projects. A segment is sent in one piece, before the one that called it. */
function inventServices(random: Random, projects: Project[], size: number) {
  const sizes = segmentSizes(random, size);
  const traces: BenchSpan[][][] = [];
  while (sizes.length > 0) {
    const traceId = random.hex(32);
    const involved = random.shuffle([...projects]).slice(0, 2 + random.below(4));
    const calls = involved.flatMap((project) =>
      Array<Project>(random.chance(CALLED_AGAIN) ? 2 + random.below(3) : 1).fill(project),
    );
    const trees: SpanFacts[][] = [];
    const segments = sizes.splice(0, calls.length).map((spans, i) => {
      const tree = randomTree(random, spans, EPOCH_MICROS + traces.length * 5000);
      tree.at(-1)!.parentSpanId = i === 0 ? null : random.pick(random.pick(trees)).spanId;
      trees.push(tree);
      return withLosses(random, toSpans(random, { ...inventRequest(random, calls[i]!), traceId }, tree));
    });
    traces.push(segments.reverse());
  }
  return interleave(random, traces, INTERLEAVED_TRACES).flat();
}

/** The spans below one that never arrives are a segment of their own, under its id. */
function withLosses(random: Random, spans: BenchSpan[]) {
  const lost = new Set(spans.filter(() => random.chance(NEVER_ARRIVE)));
  const segmentOfChildren = new Map<string, string>();
  for (const span of spans.toReversed()) {
    if (!span.isSegmentSpan) span.rootId = segmentOfChildren.get(span.parentSpanId!)!;
    segmentOfChildren.set(span.spanId, lost.has(span) ? span.spanId : span.rootId);
  }
  return spans.filter((span) => !lost.has(span));
}

function toSpans(random: Random, request: Request, tree: SpanFacts[]): BenchSpan[] {
  const rootId = tree.at(-1)!.spanId;
  return tree.map((facts) => ({
    projectId: request.project.id,
    traceId: request.traceId,
    spanId: facts.spanId,
    parentSpanId: facts.parentSpanId,
    isSegmentSpan: facts.isRoot,
    endTimestampPrecise: facts.endMicros / 1e6,
    payload: inventPayload(random, request, facts),
    rootId,
  }));
}
