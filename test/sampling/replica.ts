// One process that samples, as the tests of both ways to do so see it.
import type { FlusherOptions, Segment, SpansBuffer } from '../../src/index.js';
import { attachSampler, sampleTraces, type SamplingOptions } from '../../src/sampling.js';
import { ERRORS } from './support.js';

export const WAYS = ['attachSampler', 'sampleTraces'] as const;
export type Way = (typeof WAYS)[number];

export const WHOLE = { groupBy: 'trace', onOverflow: 'split' } as const;
export const FAILED = { status: 'error' } as const;

export function replicaOn(buffer: SpansBuffer, options: Partial<SamplingOptions> = {}, way: Way = 'attachSampler') {
  const sampling = { policies: [ERRORS], ...options };
  const onError = (error: Error) => replica.errors.push(error);
  function forward(segment: Segment) {
    if (replica.failure) throw replica.failure;
    replica.forwarded.push(segment);
  }
  const callback = way === 'sampleTraces' ? sampleTraces(buffer, forward, sampling) : forward;
  const replica = {
    buffer,
    sampler: way === 'attachSampler' ? attachSampler(buffer, sampling) : undefined,
    callback,
    forwarded: [] as Segment[],
    errors: [] as Error[],
    failure: undefined as Error | undefined,
    /** Delivers what is due at `now`, or everything. */
    async flush(now?: number) {
      const how = { now, force: now === undefined, retryDelayMs: 0, onError };
      // A verdict on one part makes the others due.
      for (let idle = 0; idle < 2;) idle = (await buffer.flushSegments(callback, how)).delivered > 0 ? 0 : idle + 1;
    },
    start: (how: FlusherOptions = {}) => buffer.startFlusher(callback, { intervalMs: 10, onError, ...how }),
    ids: () =>
      replica.forwarded.flatMap(({ spans }) => spans.map(({ spanId }) => parseInt(spanId, 16))).sort((a, b) => a - b),
    counts: async () => (await buffer.stats()).sampling,
  };
  return replica;
}

export function numbers(first: number, last: number) {
  return Array.from({ length: last - first + 1 }, (_, index) => first + index);
}
