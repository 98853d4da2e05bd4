import { afterAll, beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { writeBufferedSegment } from '../../src/formats/sentry/buffered-segments.js';
import { detectFormat, detectRecord } from '../../src/formats/detect.js';
import { readEnvelope } from '../../src/formats/sentry/envelope.js';
import { readIngestSpan } from '../../src/formats/sentry/ingest-spans.js';
import { inflateZstd, isZstd } from '../../src/formats/zstd.js';
import { type Segment, SpansBuffer } from '../../src/index.js';
import { readOtlpJson, readOtlpProtobuf, type ReadResult } from '../../src/otlp.js';
import { expectedResults, hasInputs, readInput, schemaErrors } from '../support/inputs.js';
import { startRedis, type TestRedis } from '../../scripts/redis.js';
import { otelExport, payloadOf, ROOT } from './samples.js';

function readByContent(bytes: Buffer): ReadResult {
  if (detectFormat(bytes) === 'envelope') return readEnvelope(bytes);
  if (detectRecord(JSON.parse(bytes.toString())) === 'otlp-json') return readOtlpJson(bytes);
  return { spans: [readIngestSpan(bytes)], rejected: [] };
}

describe.skipIf(!hasInputs)('public sample files', () => {
  let redis: TestRedis;
  beforeAll(async () => {
    redis = await startRedis();
  });
  afterAll(() => redis.stop());

  async function assemble(keyPrefix: string, { spans, rejected }: ReadResult) {
    const buffer = new SpansBuffer({ redis: redis.url, keyPrefix });
    onTestFinished(() => buffer.close());
    expect(rejected).toEqual([]);
    expect(await buffer.processSpans(spans)).toEqual({ accepted: spans.length, duplicates: 0, rejected: [] });
    const segments: Segment[] = [];
    await buffer.flushSegments((segment) => segments.push(segment), { force: true });
    return segments.map((segment) => JSON.parse(writeBufferedSegment(segment).toString()));
  }

  it.each(expectedResults())('gives the expected segments for %s', async (file, expected) => {
    const messages = await assemble(file, readByContent(readInput(file)));
    const summaries = messages.map(({ trace_id, segment_id, has_root_span, spans }, index) => {
      const root = spans.find((span: { is_segment: boolean }) => span.is_segment);
      const root_end = expected[index]?.root_end === undefined ? undefined : root.end_timestamp;
      return { trace_id, segment_id, has_root_span, spans: spans.length, root_end };
    });
    expect(summaries).toEqual(expected);
  });

  it.each([
    ['tempo-api-v2.json', 2],
    ['tempo-api-v1.json', 2],
    ['java-logging-exporter.jsonl', 2],
    ['old-scope-name.json', 2],
    ['consumer-with-local-parent.json', 3],
    ['short-link-id.json', 2],
    ['cut-utf8.json', 2],
    ['dsn-with-path.envelope', 2],
    ['zstd.envelope.zst', 2],
  ])('gives one segment for field/%s, of %i spans', async (file, count) => {
    const saved = readInput(`field/${file}`);
    const bytes = isZstd(saved) ? await inflateZstd(saved, 2 ** 20) : saved;
    const records = file.endsWith('.jsonl') ? bytes.toString().trim().split('\n') : [bytes];
    const results = records.map((record) => readByContent(Buffer.from(record)));
    const read = {
      spans: results.flatMap(({ spans }) => spans),
      rejected: results.flatMap(({ rejected }) => rejected),
    };
    expect(await assemble(file, read)).toMatchObject([
      { segment_id: ROOT, has_root_span: true, spans: { length: count } },
    ]);
  });

  const filesIn = (folder: string) =>
    expectedResults().flatMap(([file, segments]) => (file.startsWith(folder) && segments.length > 0 ? [file] : []));

  it.each(filesIn('ingest-spans/'))('writes %s as valid as it came, and otherwise unchanged', async (file) => {
    const input = JSON.parse(readInput(file).toString());
    const [message] = await assemble(`schema/${file}`, readByContent(readInput(file)));
    expect(schemaErrors('buffered-segments', message)).toEqual(
      schemaErrors('ingest-spans', input).map((error) => `/spans/0 ${error}`),
    );
    expect(message.spans).toMatchObject([
      { ...input, is_segment: message.has_root_span, ...(input.attributes === null && { attributes: {} }) },
    ]);
  });

  it.each(filesIn('envelopes/'))('turns %s into valid buffered-segments', async (file) => {
    const [message] = await assemble(`schema/${file}`, readEnvelope(readInput(file)));
    expect(schemaErrors('buffered-segments', message)).toEqual([]);
  });

  it('turns OTLP into ingest-spans that are valid once the project is a number', () => {
    const errorsOf = ({ spans }: ReadResult) => spans.map((span) => schemaErrors('ingest-spans', payloadOf(span)));
    const request = readInput('otlp/trace.json');
    expect(errorsOf(readOtlpJson(request))).toEqual([['/project_id must be integer']]);
    expect(errorsOf(readOtlpJson(request, { projectOf: () => 1 }))).toEqual([[]]);
    expect(errorsOf(readOtlpProtobuf(otelExport().protobuf, { projectOf: () => 1 }))).toEqual([[], []]);
  });
});
