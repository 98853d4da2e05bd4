import { importRelease } from '../../scripts/release.js';
import { importBuild } from '../build.js';
import { chunk } from '../workloads.js';
import type { CreateContestant, Delivered } from './contestant.js';

/** The buffer with default options. Given `spansPerCall`, it gets each batch as many concurrent calls. */
export function spansBuffer(spansPerCall?: number, load = importBuild): CreateContestant {
  return async (redis) => {
    const buffer = new (await load()).SpansBuffer({ redis });
    return {
      cap: buffer.options.maxSegmentSpans,

      async ingest(batch) {
        const calls = spansPerCall ? chunk(batch, spansPerCall) : [batch];
        await Promise.all(calls.map((spans) => buffer.processSpans(spans)));
      },

      async flush(now) {
        const delivered: Delivered[] = [];
        await buffer.flushSegments(
          ({ segmentId, hasRootSpan, spans }) => {
            delivered.push({ segmentId, hasRootSpan, payloads: spans.map((span) => span.payload) });
          },
          { now },
        );
        return delivered;
      },

      close: () => buffer.close(),
    };
  };
}

/** The buffer as it was last released. */
export const released = spansBuffer(undefined, importRelease);
