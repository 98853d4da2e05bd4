import type { Counter } from '@opentelemetry/api';
import type { EnvelopeResult } from '../formats/sentry/envelope.js';
import { lateInstruments } from './instruments.js';

export type ReceiverName = 'http' | 'grpc' | 'transport';

export const DROP_REASONS = [
  'invalid',
  'filtered',
  'hookFailed',
  'rateLimited',
  'backpressure',
  'unavailable',
] as const;

/** @internal */
interface ReceiverMetrics {
  droppedSpans: Counter<{ receiver: string; reason: string }>;
  droppedParts: Counter<{ receiver: string }>;
  errorEvents: Counter<{ receiver: string; outcome: 'span' | 'ignored' }>;
  requests: Counter<{ route: string; status: number }>;
  started: Set<ReceiverName>;
}

/** @internal */
export const receiverMetrics = lateInstruments<ReceiverMetrics>((meter) => ({
  droppedSpans: meter.createCounter('spans_buffer.receiver.dropped_spans', {
    description: 'Spans that a receiver read and did not store',
  }),
  droppedParts: meter.createCounter('spans_buffer.receiver.dropped_parts', {
    description: 'Faulty optional parts, such as links, that were left out of spans',
  }),
  errorEvents: meter.createCounter('spans_buffer.receiver.error_events', {
    description: "Sentry's error events, by whether they became a span of their trace",
  }),
  requests: meter.createCounter('spans_buffer.receiver.requests', { description: 'Requests answered' }),
  started: new Set(),
}));

export function countErrorEvents(receiver: ReceiverName, { errorEvents }: EnvelopeResult): void {
  if (!errorEvents) return;
  const counter = receiverMetrics().errorEvents;
  counter.add(errorEvents.asSpans, { receiver, outcome: 'span' });
  counter.add(errorEvents.count - errorEvents.asSpans, { receiver, outcome: 'ignored' });
}

/** Gives each count of losses a series at 0. Prometheus's `increase()` misses the value that a series starts with. */
export function startCounting(receiver: ReceiverName): void {
  const { droppedSpans, droppedParts, started } = receiverMetrics();
  if (started.has(receiver)) return;
  started.add(receiver);
  for (const reason of DROP_REASONS) droppedSpans.add(0, { receiver, reason });
  droppedParts.add(0, { receiver });
}
