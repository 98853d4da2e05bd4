import { DetailsReader } from '../../src/formats/details-reader.js';
import { viewSpan } from '../../src/formats/view.js';
import type { Segment } from '../../src/index.js';
import type { JudgedTrace, Policies } from '../../src/sampling/judge.js';

/** A whole trace, folded into evidence without Redis. */
export function judgedOf(policies: Policies, segment: Segment): JudgedTrace {
  const spans = segment.spans.map((span) => viewSpan(span));
  const evidence = policies.blank();
  const reader = new DetailsReader();
  for (const span of segment.spans) policies.note(evidence, reader.read(span, segment.traceId));
  return {
    traceId: segment.traceId,
    spans: spans.length + segment.droppedSpans,
    bytes: segment.spans.reduce((total, { payload }) => total + payload.length, 0),
    evidence,
    read: async () => ({ segment, spans }),
  };
}
