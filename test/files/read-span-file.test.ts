import { createReadStream } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { pathToFileURL } from 'node:url';
import { describe, expect, it } from 'vitest';
import { readSpanFile, type SpanFileOptions, type SpanFileRecord } from '../../src/files.js';
import { InvalidInputError, InvalidOptionError } from '../../src/index.js';
import { viewSpan } from '../../src/otlp.js';
import { message, ROOT, toLines } from '../cli/support.js';
import { classicSpan, envelope, otlpRequest, otlpSpan, transaction } from '../formats/samples.js';
import { protobufOf } from '../../scripts/otlp-types.js';
import { otlpJson } from './support.js';

const SAMPLE = join(ROOT, 'sample/spans.jsonl');

async function all(...args: Parameters<typeof readSpanFile>) {
  const records: SpanFileRecord[] = [];
  for await (const record of readSpanFile(...args)) records.push(record);
  return records;
}

describe('readSpanFile', () => {
  it.each([
    ['a path', () => SAMPLE],
    ['a URL', () => pathToFileURL(SAMPLE)],
    ['a stream of text', () => createReadStream(SAMPLE, 'utf8')],
    ['a web stream', () => Readable.toWeb(createReadStream(SAMPLE))],
  ])('reads %s', async (_, source) => {
    expect((await all(source())).flatMap(({ spans }) => spans)).toHaveLength(21);
  });

  it('names the place of each record, and goes on after a bad one', async () => {
    const text = `${toLines([message(1)])}oops\n${toLines([{ resourceLogs: [{}] }])}${otlpJson(2)}`;
    const records = await all(Readable.from(text), { name: 'in', projectId: 9, payload: 'otlp' });
    expect(records).toMatchObject([
      { place: 'in:1', spans: [{ projectId: 1 }], problems: [] },
      { place: 'in:2', spans: [], problems: ['Expected a JSON object, but found "oops"'] },
      { place: 'in:3', spans: [], problems: [], other: 'OTLP logs' },
      { place: 'in:4', spans: [{ projectId: 9 }], problems: [] },
    ]);
    expect(viewSpan(records[3]!.spans[0]!).format).toBe('otlp');
  });

  it('yields the records of an endless stream, and closes it when the loop is left', async () => {
    const endless = new Readable({ read: () => endless.push(toLines([message(1)])) });
    let count = 0;
    for await (const { spans } of readSpanFile(endless)) if ((count += spans.length) === 3) break;
    expect(endless.destroyed).toBe(true);
  });

  it.each([
    ['ingest-spans', toLines([message(1, null, { end_timestamp: null })])],
    ['a transaction', envelope({}, { type: 'transaction' }, transaction({ timestamp: null, spans: [] }))],
    ['a standalone span', envelope({}, { type: 'span' }, classicSpan({ timestamp: null }))],
    ['OTLP in JSON', otlpRequest([otlpSpan({ endTimeUnixNano: undefined })])],
    ['OTLP in protobuf', protobufOf(otlpRequest([otlpSpan({ endTimeUnixNano: undefined })]))],
  ])('leaves a span without an end for a sampling buffer to reject, in %s', async (_, input) => {
    expect(await all(Readable.from(input))).toMatchObject([{ spans: [], problems: [expect.any(String)] }]);
    expect(await all(Readable.from(input), { keepsUnended: true })).toMatchObject([
      { spans: [{ endTimestampPrecise: NaN }], problems: [] },
    ]);
  });

  it('throws for a file that is not there', async () => {
    await expect(all(join(ROOT, 'absent.jsonl'))).rejects.toThrow(
      new InvalidInputError('Cannot read the file: no such file or directory'),
    );
  });

  it("throws a stream's error after the spans that came before it", async () => {
    async function* failing() {
      yield toLines([message(1)]);
      throw new Error('reset');
    }
    const records = readSpanFile(failing());
    expect((await records.next()).value?.spans).toHaveLength(1);
    await expect(records.next()).rejects.toThrow('reset');
  });

  it.each([{ maxRecordBytes: 0 }, { projectId: '' }, { payload: 'json' }, { onWarning: 1 }])(
    'refuses the option %o',
    async (options) => {
      const reading = all(SAMPLE, options as SpanFileOptions);
      await expect(reading).rejects.toThrow(InvalidOptionError);
      await expect(reading).rejects.toThrow(Object.keys(options)[0]);
    },
  );
});
