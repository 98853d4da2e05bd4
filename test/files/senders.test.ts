import { Readable } from 'node:stream';
import { describe, expect, it } from 'vitest';
import { readSpanFile } from '../../src/files.js';
import { viewSpan } from '../../src/otlp.js';
import { idOf, message, toLines, TRACE } from '../cli/support.js';
import { field, fixedField } from '../formats/wire.js';
import { otlpJson, otlpProtobuf, read, resourceSpans } from './support.js';

const resources = [1, 2].map((id) => resourceSpans(id));
const [first, second] = resources.map((resource) => JSON.stringify(resource));
const LOGGER = 'INFO io.opentelemetry.exporter.logging.otlp.OtlpJsonLoggingSpanExporter -';
const WRAPPERS = Object.entries({
  'a request': (list: object[]) => ({ resourceSpans: list }),
  "Tempo's first API": (list: object[]) => ({ batches: list }),
  "Tempo's second API": (list: object[]) => ({
    metrics: { bytes: '[9' },
    trace: { resourceSpans: list },
    status: 'OK',
  }),
  "Jaeger's third API": (list: object[]) => ({ result: { resourceSpans: list } }),
});

describe.each(WRAPPERS)('OTLP in %s', (_, wrap) => {
  it('is read', async () => {
    expect(await read(JSON.stringify(wrap(resources), null, 2))).toMatchObject({ ids: [1, 2], problems: [] });
  });

  it.each([0, 2])(
    'is read a resource at a time when it is larger than a record, with an indent of %i',
    async (indent) => {
      const ids = Array.from({ length: 20 }, (_, index) => index + 1);
      const large = JSON.stringify(wrap([{ resource: {} }, ...ids.map((id) => resourceSpans(id))]), null, indent);
      const options = { maxRecordBytes: 1500, chunkBytes: 100 };
      expect(await read(`${large}\n${otlpJson(21)}`, options)).toMatchObject({ ids: [...ids, 21], problems: [] });

      for (const end of [-1, large.lastIndexOf(']', large.length - 2), -400]) {
        const { ids: kept, problems } = await read(large.slice(0, end), options);
        expect(kept.slice(0, 18)).toEqual(ids.slice(0, 18));
        expect(problems).toEqual([expect.stringMatching(/cut short/)]);
      }
    },
  );
});

describe("a logging exporter's output", () => {
  it.each([
    ['bare', `${first}\n${second}\n`],
    ["after its logger's prefix", `[otel 12:00:01] [worker] ${LOGGER} ${first}\r\n12:00:02 ${LOGGER} ${second}\r\n`],
  ])('is read %s', async (_, input) => {
    expect(await read(input)).toMatchObject({ ids: [1, 2], projects: ['shop', 'shop'], problems: [], warnings: [] });
  });

  it("is found among a program's other lines, which are counted", async () => {
    const log = ['Starting {shop}', `${LOGGER} ${first}`, '[main] WARN slow', '\tat Shop.main', `${LOGGER} ${second}`];
    expect(await read(log.join('\n'))).toMatchObject({
      ids: [1, 2],
      problems: [],
      warnings: ['f: Passed over 3 lines of the log around the records.'],
    });
  });

  it('has a record that the log cut reported', async () => {
    expect(await read(`${LOGGER} ${first.slice(0, 90)}\n${LOGGER} ${second}\n`)).toMatchObject({
      ids: [2],
      problems: [expect.stringMatching(/^1: The record is not valid JSON/)],
    });
  });
});

it.each<[object, RegExp]>([
  [[{ traceId: TRACE, id: idOf(1), name: 'get', timestamp: 1, duration: 2 }], /Zipkin's JSON/],
  [[[{ traceId: TRACE, id: idOf(1) }]], /Zipkin's JSON/],
  [{ data: [{ traceID: TRACE, spans: [], processes: {} }] }, /Jaeger's own JSON/],
  [{ hits: [], took: 3 }, /not a span.* its keys are "hits", "took"/],
])('refuses %j for what it is', async (content, cause) => {
  expect(await read(JSON.stringify(content))).toMatchObject({ ids: [], problems: [expect.stringMatching(cause)] });
});

it.each([
  [
    toLines([{ resourceLogs: [{}] }, { resourceMetrics: [{}] }, { resourceLogs: [{}] }]),
    'OTLP logs (2), OTLP metrics (1)',
  ],
  [toLines([{ event_id: 'e' }, { type: 'event' }, { message: 'failed' }]), 'envelope items of type "event" (1)'],
  [toLines([{ spans: [] }]), 'empty segments (1)'],
])('says what a file holds in place of spans, case %#', async (input, found) => {
  expect(await read(input)).toMatchObject({ problems: [], warnings: [`f: The file has no spans, only ${found}.`] });
  expect(await read(input + otlpJson(1))).toMatchObject({ ids: [1], problems: [], warnings: [] });
});

describe('half a character', () => {
  const item = { trace_id: TRACE, span_id: idOf(1), name: 'a#', start_timestamp: 1, end_timestamp: 2 };
  const twice = (text: string) => `${text}\n${text}`;
  const request = twice(otlpJson(1, 'a#'));
  const envelope = twice(toLines([{ sent_at: '2026-01-01T00:00:00Z' }, { type: 'span' }, { items: [item] }]));

  it.each([
    ['in OTLP', Buffer.from(request.replaceAll('#', '\xe6\x9d'), 'latin1')],
    ['in an envelope', Buffer.from(envelope.replaceAll('#', '\xe6\x9d'), 'latin1')],
    ['as an escape', request.replaceAll('#', '\\ud83d')],
    ['in UTF-16', Buffer.from(request.replaceAll('#', '\ud83d'), 'utf16le')],
  ])('%s is mended, with one warning a file', async (_, input) => {
    expect(await read(input)).toMatchObject({
      names: ['a\ufffd', 'a\ufffd'],
      problems: [],
      warnings: [expect.stringMatching(/U\+FFFD.*legacy code page/)],
    });
  });

  it.each(['utf8', 'utf16le'] as const)(
    'that the sender mended itself is no cause for a warning in %s',
    async (encoding) => {
      expect(await read(Buffer.from(otlpJson(1, '\ufffd'), encoding))).toMatchObject({ ids: [1], warnings: [] });
    },
  );
});

it.each([
  'resourceSpans:\n  - scopeSpans:\n      - spans: []\n',
  '# Saved by a test\r\n---\r\n- trace_id: a\r\n  span_id: b\r\n',
])('refuses YAML once, by that name, case %#', async (input) => {
  expect((await read(input)).problems).toEqual([expect.stringMatching(/^1: The text is YAML/)]);
});

it.each([idOf(1), null])("takes an item's header for one although it has the span_id %j", async (spanId) => {
  const span = { trace_id: TRACE, span_id: idOf(1), start_timestamp: 1, end_timestamp: 2 };
  const attachment = `${toLines([{}, { type: 'attachment', span_id: spanId, length: 6 }])}{}text\n`;
  const input = attachment + toLines([{ type: 'span' }, { items: [span] }]);
  expect(await read(input)).toMatchObject({ ids: [1], problems: [] });
});

it('passes over the logs between two requests in protobuf', async () => {
  const logs = field(1, field(2, field(2, fixedField(1, 64, 5))));
  const input = Buffer.concat([otlpProtobuf(1), logs, otlpProtobuf(2)]);
  expect(await read(input)).toMatchObject({ ids: [1, 2], problems: [], warnings: [] });
  expect((await read(logs)).warnings).toEqual(['f: The file has no spans, only OTLP logs (1).']);
});

it("names the service of Sentry's messages after their project, unless they name one", async () => {
  const own = { attributes: { 'service.name': { type: 'string', value: 'own' } } };
  const input = toLines([message(1), { spans: [message(2)] }, message(3, 1, own), message(4, 1, { project_id: 2 })]);
  const services: unknown[] = [];
  for await (const { spans } of readSpanFile(Readable.from(input), { projectNames: { 1: 'shop' } })) {
    services.push(...spans.map((span) => viewSpan(span).resourceAttribute('service.name')));
  }
  expect(services).toEqual(['shop', 'shop', 'own', '2']);
});
