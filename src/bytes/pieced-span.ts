import type { SegmentSpan } from '../types.js';
import { NO_ORIGIN, type Origin } from './span-batch.js';

/** A span as its block has it: the origin is shared with other spans. Users' code gets `plainSpans` instead. */
export class PiecedSpan implements SegmentSpan {
  projectId?: string;

  constructor(
    public spanId: string,
    readonly parentSpanId: string | null,
    readonly endTimestampPrecise: number,
    readonly origin: Origin,
    readonly body: Buffer,
  ) {}

  /** Puts it together anew each time. */
  get payload(): Buffer {
    const { origin, body } = this;
    return origin.size === 0 ? body : Buffer.concat([...origin.pieces, body], origin.size + body.length);
  }

  /** One that holds on to no other span's bytes. */
  copy(): PiecedSpan {
    const payload = Buffer.concat([...this.origin.pieces, this.body]);
    return new PiecedSpan(this.spanId, this.parentSpanId, this.endTimestampPrecise, NO_ORIGIN, payload);
  }
}

export function plainSpans(spans: readonly PiecedSpan[]): SegmentSpan[] {
  return spans.map(({ spanId, parentSpanId, endTimestampPrecise, payload, projectId }) =>
    projectId === undefined
      ? { spanId, parentSpanId, endTimestampPrecise, payload }
      : { spanId, parentSpanId, endTimestampPrecise, payload, projectId },
  );
}

export function payloadSizeOf(span: SegmentSpan): number {
  return span instanceof PiecedSpan ? span.origin.size + span.body.length : span.payload.length;
}
