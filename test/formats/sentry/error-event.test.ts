import { describe, expect, it } from 'vitest';
import { viewSpan } from '../../../src/otlp.js';
import { readEnvelope } from '../../../src/sentry.js';
import { hasInputs, schemaErrors } from '../../support/inputs.js';
import { forwarded } from '../forwarded.js';
import { CHILD, envelope, payloadOf, TRACE } from '../samples.js';

const frames = [
  { function: 'main', filename: 'app.py', lineno: 3, vars: { password: 'secret' } },
  { function: 'pay', filename: 'cart.py', lineno: 40, colno: 2 },
];
const values = [
  { type: 'KeyError', value: 'card' },
  { type: 'ValueError', value: 'no card', stacktrace: { frames } },
];

function event(fields: Record<string, unknown> = {}, header = {}) {
  const contexts = { trace: { trace_id: TRACE, span_id: CHILD } };
  const body = { event_id: 'e'.repeat(32), timestamp: 15, release: '1.2', contexts, exception: { values } };
  return envelope(header, { type: 'event' }, { ...body, user: { email: 'secret' }, ...fields });
}
const read = (input: string) => readEnvelope(input, { errorsAsSpans: true, projectId: 7 });

describe("Sentry's error event", () => {
  it('is counted, and gives no span unless asked', () => {
    expect(readEnvelope(event())).toMatchObject({ spans: [], otherItems: 1, errorEvents: { count: 1, asSpans: 0 } });
  });

  it('becomes a failed span under the one that it names, with the exception before its cause', () => {
    const { spans, errorEvents } = read(event());
    expect(errorEvents).toEqual({ count: 1, asSpans: 1 });
    expect(spans).toMatchObject([{ traceId: TRACE, parentSpanId: CHILD, segmentId: null, isSegmentSpan: false }]);
    expect(forwarded(spans)[0]!.spans).toMatchObject([
      { name: 'exception', durationNs: 0, statusCode: 2, attributes: { 'sentry.release': { stringValue: '1.2' } } },
    ]);
    expect(payloadOf(spans[0]).events).toMatchObject([
      {
        name: 'exception',
        timestamp: 15,
        attributes: {
          'exception.type': { value: 'ValueError' },
          'exception.message': { value: 'no card' },
          'exception.stacktrace': { value: 'at pay (cart.py:40:2)\nat main (app.py:3)' },
        },
      },
      { attributes: { 'exception.type': { value: 'KeyError' } } },
    ]);
    expect(spans[0]!.payload).not.toContain('secret');
  });

  it('has the same id when it is sent again, and another than the next', () => {
    const idOf = (input: string) => read(input).spans[0]!.spanId;
    expect(idOf(event({}, { sent_at: '2026-01-01T00:00:00Z' }))).toBe(idOf(event()));
    expect(idOf(event({ event_id: 'f'.repeat(32) }))).not.toBe(idOf(event()));
  });

  it('is in the service of its transaction', () => {
    const { spans } = read(event({ tags: [['service.name', 'cart']] }));
    expect(viewSpan(spans[0]!).resourceAttribute('service.name')).toBe('cart');
  });

  it.each([{ message: 'gone' }, { logentry: { formatted: 'gone' }, level: 'FATAL' }])('may be only %j', (fields) => {
    const [span] = read(event({ exception: undefined, ...fields })).spans;
    expect(payloadOf(span).events).toMatchObject([{ attributes: { 'exception.message': { value: 'gone' } } }]);
  });

  it('stays small whatever it holds', () => {
    const long = 'x'.repeat(5000);
    const exception = { type: long, value: long, stacktrace: { frames: Array(60).fill({ function: long }) } };
    const [span] = read(event({ exception: Array(12).fill(exception) })).spans;
    expect(span!.payload.length).toBeLessThan(200_000);
  });

  it.each([
    ['a trace that the SDK did not sample', event({}, { trace: { sampled: 'false' } }), 1],
    ['no trace', event({ contexts: {} }), 1],
    ['a message below the level of errors', event({ exception: undefined, level: 'info' }), undefined],
    ['broken JSON', envelope({}, { type: 'event' }, '{"exception":'), undefined],
  ])('gives no span, and rejects none, for %s', (_, input, count) => {
    const { spans, rejected, errorEvents } = read(input);
    expect([spans, rejected, errorEvents?.count]).toEqual([[], [], count]);
  });

  it.skipIf(!hasInputs)("is valid under Sentry's schema", () => {
    expect(schemaErrors('ingest-spans', payloadOf(read(event()).spans[0]))).toEqual([]);
  });
});
