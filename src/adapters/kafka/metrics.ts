import type { Attributes } from '@opentelemetry/api';
import { lateInstruments } from '../instruments.js';

/** The clocks of this process, each as a function that gives its lag in milliseconds. */
const clocks = new Map<() => number, Attributes>();

const registerGauge = lateInstruments((meter) => {
  const gauge = meter.createObservableGauge('spans_buffer.kafka.clock.lag', {
    unit: 's',
    description: 'How far the time that the consumer group has read up to is behind the present',
  });
  gauge.addCallback((result) => clocks.forEach((labels, lagMs) => result.observe(lagMs() / 1000, labels)));
  return gauge;
});

/** Call it now and then, so that the gauge reaches a meter provider that is installed late. */
export function reportLag(lagMs: () => number, labels: { prefix: string; group: string }): void {
  clocks.set(lagMs, labels);
  registerGauge();
}

export function stopReportingLag(lagMs: () => number): void {
  clocks.delete(lagMs);
}
