import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { idOf, message, toLines, TRACE } from '../cli/support.js';
import { otlpJson, otlpProtobuf, read } from './support.js';

const NAME = 'é 東京 🙂 "}{][\\';
const spans = [1, 2, 3].map((id) => message(id, null, { name: NAME, links: [{ span_id: idOf(9) }] }));
const [first, second, third] = spans.map((span) => JSON.stringify(span));
const lines = toLines(spans);
const pretty = spans.map((span) => JSON.stringify(span, null, 2));
const utf16 = (text: string) => Buffer.from(text, 'utf16le');

describe('JSON records', () => {
  it.each(
    Object.entries({
      'JSON Lines': lines,
      'a last line without a newline': lines.trimEnd(),
      'CRLF and blank lines': `\r\n${lines.replaceAll('\n', '\r\n \r\n')}`,
      'a leading blank line': `\n${lines}`,
      'an array on one line': JSON.stringify(spans),
      'a pretty-printed array': JSON.stringify(spans, null, 2),
      'pretty-printed objects in a row': pretty.join('\n'),
      'pretty-printed objects without indents': pretty.join('\n').replace(/^ +/gm, ''),
      'objects with nothing between them': first + second + third,
      'joined files that each have a byte-order mark': `\ufeff${first}\n\ufeff[${second},${third}]`,
      'UTF-16LE': utf16(`\ufeff${lines}`),
      'UTF-16BE': utf16(`\ufeff${lines}`).swap16(),
      'UTF-16LE without a mark': utf16(lines),
      'UTF-16BE without a mark': utf16(lines).swap16(),
      gzip: gzipSync(lines),
      'gzip in several members': Buffer.concat([gzipSync(first), gzipSync(`\n${second}\n${third}`)]),
      'gzipped UTF-16': gzipSync(utf16(`\ufeff${lines}`)),
      'a buffered-segments message': JSON.stringify({ spans }),
    }),
  )('reads %s', async (_, input) => {
    expect(await read(input)).toMatchObject({ ids: [1, 2, 3], names: [NAME, NAME, NAME], problems: [] });
  });

  it.each(['', '\n\n', '[]', '{}', '\ufeff', '{"resourceSpans":[]}'])(
    'finds neither spans nor faults in %j',
    async (input) => {
      expect(await read(input)).toMatchObject({ ids: [], problems: [] });
    },
  );

  it.each([
    ['JSON Lines', (cut: string) => `${first}\n${cut}\n${third}\n`, second, 2],
    ['an array of lines', (cut: string) => `[\n${first},\n${cut}\n${third}\n]`, second, 3],
    ['an array on one line', (cut: string) => `[${first},${cut},${third}]`, second, 1],
    ['pretty-printed objects', (cut: string) => `${pretty[0]}\n${cut}\n${pretty[2]}`, pretty[1], 15],
  ])('keeps both neighbours of a record cut anywhere in %s', async (_, fileWith, record, line) => {
    for (let length = 1; length < record.length; length++) {
      const { ids, problems } = await read(fileWith(record.slice(0, length)), { chunkBytes: 64 });
      expect({ length, ids, lines: problems.map((problem) => parseInt(problem)) }).toEqual({
        length,
        ids: [1, 3],
        lines: [line],
      });
    }
  });

  it('names the line and cause of each bad record', async () => {
    const bad = ['starting up', '[INFO] ready', '{"a": nope}', '{"event_id":"e"}', '{"type":"x"}'];
    const input = [first, ...bad.slice(0, 4), second, bad[4], JSON.stringify(message(4, null, { trace_id: 5 })), third];
    const { ids, problems } = await read(input.join('\n'));
    expect(ids).toEqual([1, 2, 3]);
    expect(problems).toEqual([
      '2: Expected a JSON object, but found "starting up"',
      expect.stringMatching(/^3: Expected a JSON object/),
      expect.stringMatching(/^4: The record is not valid JSON/),
      expect.stringMatching(/^5: .* no span_id/),
      expect.stringMatching(/^7: .* no envelope header/),
      expect.stringMatching(/^8: trace_id must be/),
    ]);
  });

  it('names the line of the fault inside a pretty-printed record', async () => {
    const { problems } = await read(`${first}\n{\n  "a": 1,\n}\n`);
    expect(problems).toEqual([expect.stringMatching(/^2: .* on line 4 of the file$/)]);
  });

  it('keeps the objects of an array that also holds other values', async () => {
    const { ids, problems } = await read(`[null,${first},"a, b",${second},7]`);
    expect(ids).toEqual([1, 2]);
    expect(problems).toHaveLength(3);
  });

  it('reports an array that is cut between two records', async () => {
    expect(await read(`[\n${first},\n${second},`)).toMatchObject({
      ids: [1, 2],
      problems: [expect.stringMatching(/^1: .*never closed/)],
    });
  });

  it('rejects a record in a legacy code page rather than altering its text', async () => {
    const input = Buffer.from(toLines([message(1, null, { name: 'café' }), message(2)]), 'latin1');
    expect(await read(input)).toMatchObject({ ids: [2], problems: ['1: The span is not valid UTF-8'] });
  });

  it('takes a record at the size limit and rejects one above it', async () => {
    const input = `${first}\n${second.replace('{', '{ ')}\n${third}`;
    expect(await read(input, { maxRecordBytes: Buffer.byteLength(first) })).toMatchObject({
      ids: [1, 3],
      problems: [expect.stringMatching(/^2: .*maxRecordBytes/)],
    });
  });

  it('reports a long run of other text as one', async () => {
    const { ids, problems } = await read(`${'a,b,c\n'.repeat(5000)}${first}`, { chunkBytes: 4096 });
    expect(ids).toEqual([1]);
    expect(problems).toHaveLength(100);
    expect(problems.at(-1)).toMatch(/^100: .*skipped through line 5000/);
  });

  it('delivers what comes before the cut in a gzip file', async () => {
    expect(await read(gzipSync(lines).subarray(0, -4), { chunkBytes: 4096 })).toMatchObject({
      ids: [1, 2, 3],
      problems: [expect.stringMatching(/gzip data is cut/)],
    });
  });

  it.each([
    ['28b52ffd0000', /zstd data is cut/],
    ['04224d186440', /LZ4/],
    ['0000007b00000022', /UTF-32/],
    ['504b03040000', /zip archive/],
    ['fffe00007b000000', /UTF-32/],
    ['89504e470d0a1a0a0000000d49484452', /binary/],
  ])('names what a file that starts with %s is', async (hex, cause) => {
    expect((await read(Buffer.from(hex, 'hex'))).problems).toEqual([expect.stringMatching(cause)]);
  });
});

function envelope(id: number, project: number, attachment = Buffer.from(`\0\xff\n${first}\n`, 'latin1')): Buffer {
  const item = { trace_id: TRACE, span_id: idOf(id), name: 'é', start_timestamp: 1, end_timestamp: 2 };
  const payload = JSON.stringify({ items: [item] });
  return Buffer.concat([
    Buffer.from(
      toLines([{ dsn: `https://key@example.com/${project}` }, { type: 'attachment', length: attachment.length }]),
    ),
    attachment,
    Buffer.from(`\n{"type":"event"}\n{"span_id":"not a span"}\n`),
    Buffer.from(`{"type":"span","length":${Buffer.byteLength(payload)}}\n${payload}`),
  ]);
}

describe('envelopes', () => {
  it('reads envelopes in a row, each in its own project, past binary items', async () => {
    expect(await read(Buffer.concat([envelope(5, 42), envelope(6, 43), Buffer.from(`\n${first}`)]))).toMatchObject({
      ids: [5, 6, 1],
      projects: ['42', '43', '1'],
      problems: [],
    });
  });

  it('passes an attachment that is larger than the record limit', async () => {
    const input = envelope(5, 42, Buffer.alloc(100_000));
    expect(await read(input, { maxRecordBytes: 500, chunkBytes: 999 })).toMatchObject({ ids: [5], problems: [] });
  });

  it('takes the project from the caller', async () => {
    expect((await read(envelope(5, 42), { projectId: 'shop' })).projects).toEqual(['shop']);
  });

  it('goes on with the next envelope after a cut one', async () => {
    const input = Buffer.concat([envelope(5, 42).subarray(0, -9), Buffer.from('\n'), envelope(6, 43)]);
    expect(await read(input)).toMatchObject({ ids: [6], projects: ['43'], problems: [expect.stringMatching(/^9: /)] });
  });

  it('reports an attachment that is cut short', async () => {
    expect((await read('{}\n{"type":"attachment","length":9}\nabc')).problems).toEqual([
      '2: The item is cut short of its 9 bytes',
    ]);
  });
});

describe('OTLP', () => {
  it('reads JSON Lines of requests', async () => {
    expect(await read(`${otlpJson(1)}\n{}\n${otlpJson(2)}\n`)).toMatchObject({
      ids: [1, 2],
      projects: ['shop', 'shop'],
      problems: [],
    });
  });

  it('reads protobuf of every length, also where it starts like a blank line and a brace', async () => {
    for (let length = 0; length < 200; length++) {
      const input = Buffer.concat([otlpProtobuf(1, 'x'.repeat(length)), otlpProtobuf(2)]);
      expect({ length, ...(await read(input)) }).toMatchObject({ length, ids: [1, 2], problems: [] });
    }
  });

  it("reads the Collector's length-prefixed protobuf", async () => {
    const framed = [1, 2].map((id) => otlpProtobuf(id)).flatMap((body) => [Buffer.from([0, 0, 0, body.length]), body]);
    expect(await read(gzipSync(Buffer.concat(framed)))).toMatchObject({ ids: [1, 2], problems: [] });
  });

  it('names the byte of a protobuf record that is too large or cut', async () => {
    const [large, good] = [otlpProtobuf(1, 'x'.repeat(500)), otlpProtobuf(2)];
    expect(await read(Buffer.concat([large, good, good.subarray(0, 20)]), { maxRecordBytes: 200 })).toMatchObject({
      ids: [2],
      problems: [
        expect.stringMatching(/^byte 0: .*larger/),
        expect.stringContaining(`byte ${large.length + good.length}: The record is cut`),
      ],
    });
  });
});

it('ends on altered input, with the same spans however the bytes are chunked', async () => {
  const files = [lines, pretty.join('\n'), envelope(5, 42), otlpJson(1), otlpProtobuf(1), utf16(lines)];
  const edits = fc.array(fc.tuple(fc.nat(), fc.constantFrom(...Buffer.from('{}[]",:\\\n\0\xff', 'latin1'))), {
    maxLength: 4,
  });
  await fc.assert(
    fc.asyncProperty(
      fc.constantFrom(...files),
      edits,
      fc.integer({ min: 1, max: 50 }),
      async (file, changes, chunkBytes) => {
        const bytes = Buffer.from(file);
        for (const [at, byte] of changes) bytes[at % bytes.length] = byte;
        expect((await read(bytes, { chunkBytes })).ids).toEqual((await read(bytes, { chunkBytes: 1 << 20 })).ids);
      },
    ),
    { seed: 1, numRuns: 400 },
  );
});
