import { readSpanFile, type SpanFileOptions } from '../../src/files.js';
import { idOf, TRACE } from '../cli/support.js';

export async function* chunksOf(bytes: Buffer, chunkBytes: number) {
  for (let at = 0; at < bytes.length; at += chunkBytes) yield bytes.subarray(at, at + chunkBytes);
}

export async function read(
  input: string | Buffer,
  { chunkBytes = 7, ...options }: SpanFileOptions & { chunkBytes?: number } = {},
) {
  const result = { ids: [] as number[], projects: [] as string[], names: [] as string[], problems: [] as string[] };
  const warnings: string[] = [];
  const defaults = { name: 'f', maxRecordBytes: 1 << 20, onWarning: (warning: string) => warnings.push(warning) };
  const records = readSpanFile(chunksOf(Buffer.from(input), chunkBytes), { ...defaults, ...options });
  for await (const { place, spans, problems } of records) {
    result.ids.push(...spans.map((span) => parseInt(span.spanId, 16)));
    result.projects.push(...spans.map((span) => String(span.projectId)));
    result.names.push(...spans.map((span) => JSON.parse(Buffer.from(span.payload).toString()).name));
    result.problems.push(...problems.map((problem) => `${place.replace(/^f(?::|, )/, '')}: ${problem}`));
  }
  return { ...result, warnings };
}

export function resourceSpans(id: number, name = 'work') {
  const span = { traceId: TRACE, spanId: idOf(id), name, startTimeUnixNano: '1000', endTimeUnixNano: '2000' };
  const resource = { attributes: [{ key: 'service.name', value: { stringValue: 'shop' } }] };
  return { resource, scopeSpans: [{ spans: [span] }] };
}

export function otlpJson(id: number, name?: string): string {
  return JSON.stringify({ resourceSpans: [resourceSpans(id, name)] });
}

export function otlpProtobuf(id: number, name = 'work'): Buffer {
  const field = (number: number, ...parts: Buffer[]) => {
    const body = Buffer.concat(parts);
    const length = body.length < 128 ? [body.length] : [(body.length & 127) | 128, body.length >> 7];
    return Buffer.concat([Buffer.from([(number << 3) | 2, ...length]), body]);
  };
  const times = Buffer.from('39e803000000000000' + '41d007000000000000', 'hex');
  const ids = [field(1, Buffer.from(TRACE, 'hex')), field(2, Buffer.from(idOf(id), 'hex'))];
  return field(1, field(2, field(2, ...ids, field(5, Buffer.from(name)), times)));
}
