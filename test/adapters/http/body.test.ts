import { brotliCompressSync, constants, deflateRawSync, deflateSync, gzipSync } from 'node:zlib';
import { compressFrameSync } from 'lz4-napi';
import { compressSync as snappy } from 'snappy';
import { afterAll, describe, expect, it } from 'vitest';
import { compress as zstd } from 'zstd-napi';
import type { HttpServerOptions } from '../../../src/http.js';
import { envelopeOf, openBuffer, openSocket, otlpOf, PATIENCE, startReceiver } from '../../support/http.js';
import { startRedis } from '../../../scripts/redis.js';

const redis = await startRedis();
afterAll(() => redis.stop());

const receiverWith = (options?: HttpServerOptions) => startReceiver(openBuffer(redis), options);
const brotli = (body: string) => brotliCompressSync(body, { params: { [constants.BROTLI_PARAM_QUALITY]: 1 } });

const zstdInFrames = (body: string) =>
  Buffer.concat([body.slice(0, 9), body.slice(9)].map((part) => zstd(Buffer.from(part), { contentSizeFlag: false })));

const ENCODINGS: [string, string, (body: string) => Buffer][] = [
  ['gzip', 'gzip', gzipSync],
  ['deflate', 'deflate', deflateSync],
  ['deflate without its zlib header', 'deflate', deflateRawSync],
  ['zlib', 'zlib', deflateSync],
  ['a Snappy block', 'snappy', (body) => snappy(body)],
  ['LZ4', 'lz4', (body) => compressFrameSync(body, { contentChecksum: true, blockChecksums: true })],
  ['Brotli', 'br', brotli],
  ['zstd', 'zstd', (body) => zstd(Buffer.from(body))],
  ['zstd frames that do not say their size', 'zstd', zstdInFrames],
  ['gzip that is not declared', 'identity', gzipSync],
  ['zstd that is not declared', 'identity', (body) => zstd(Buffer.from(body))],
];

describe.each(ENCODINGS)('a body in %s', (_, encoding, compress) => {
  const headers = { 'content-encoding': encoding };

  it('is read on both routes', async () => {
    const { postEnvelope, postOtlp, stored } = await receiverWith();
    await postEnvelope(compress(envelopeOf('envelope')), headers);
    await postOtlp(compress(otlpOf({ cart: ['otlp'] })), headers);
    expect(await stored()).toEqual(['envelope', 'otlp']);
  });

  it('is taken at the limit after inflating, and refused one byte past it', async () => {
    const { postEnvelope, stored } = await receiverWith({ maxBodyBytes: 200_000 });
    expect((await postEnvelope(compress(envelopeOf('fits').padEnd(200_000)), headers)).status).toBe(200);
    expect((await postEnvelope(compress(envelopeOf('over').padEnd(200_001)), headers)).status).toBe(413);
    expect(await stored()).toEqual(['fits']);
  });

  it('is refused when it is cut short', async () => {
    const { postEnvelope, stored } = await receiverWith();
    const response = await postEnvelope(compress(envelopeOf('a')).subarray(0, -4), headers);
    expect([response.status, await response.text()]).toEqual([400, expect.stringContaining('Content-Encoding')]);
    expect(await stored()).toEqual([]);
  });
});

it.each([
  ['UTF-8', (text: string) => Buffer.from(text)],
  ['UTF-16LE', (text: string) => Buffer.from(text, 'utf16le')],
  ['UTF-16BE', (text: string) => Buffer.from(text, 'utf16le').swap16()],
])('reads a file saved as %s with a byte-order mark and CRLF', async (_, encode) => {
  const { postEnvelope, postOtlp, stored } = await receiverWith();
  const saved = (text: string) => encode(`\ufeff${text}\n`.replaceAll('\n', '\r\n'));
  await postEnvelope(saved(envelopeOf('café')));
  await postOtlp(saved(otlpOf({ cart: ['東京'] })));
  expect(await stored()).toEqual(['café', '東京']);
});

it('refuses UTF-16 that is cut inside a character', async () => {
  const { postEnvelope } = await receiverWith();
  const response = await postEnvelope(Buffer.from('\ufeff{}', 'utf16le').subarray(0, -1));
  expect([response.status, await response.text()]).toEqual([400, expect.stringContaining('not valid UTF-16')]);
});

it('names the encodings that it takes', async () => {
  const { postEnvelope } = await receiverWith();
  const response = await postEnvelope('{}', { 'content-encoding': 'compress' });
  expect([response.status, response.headers.get('accept-encoding')]).toEqual([
    415,
    'gzip, deflate, br, zstd, snappy, lz4',
  ]);
});

describe('the size limit', () => {
  it('is 32 MiB by default, however much more a body would inflate to', async () => {
    const { postEnvelope } = await receiverWith();
    const eightGiB = Buffer.concat(Array(1024).fill(gzipSync(Buffer.alloc(8 * 1024 * 1024))));
    const response = await postEnvelope(eightGiB, { 'content-encoding': 'gzip' });
    expect([response.status, await response.text()]).toEqual([413, expect.stringContaining('33554432 bytes')]);
  });

  it('refuses a declared length without waiting for the body, and hangs up on a sender that never ends', async () => {
    const connection = await openSocket((await receiverWith({ maxBodyBytes: 1000 })).port);
    await connection.startPost(1001);
    expect(await connection.waitFor(/1000 bytes/)).toContain('HTTP/1.1 413');
    await connection.closed;
  });

  it('refuses a chunked body as soon as it passes the limit', async () => {
    const connection = await openSocket((await receiverWith({ maxBodyBytes: 1000 })).port);
    connection.socket.write('POST /api/7/envelope/ HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n');
    connection.socket.write(`800\r\n${' '.repeat(0x800)}\r\n`);
    expect(await connection.waitFor(/1000 bytes/)).toContain('HTTP/1.1 413');
  });

  it('is heard by a sender that is still writing', async () => {
    const { postEnvelope } = await receiverWith({ maxBodyBytes: 1000 });
    expect((await postEnvelope(Buffer.alloc(8 * 1024 * 1024))).status).toBe(413);
  });

  it('covers all requests together, and frees the share of one that is abandoned', async () => {
    const { port, postEnvelope, errors } = await receiverWith({ maxBodyBytes: 2000, maxPendingBytes: 2000 });
    const status = async () => (await postEnvelope('{}'.padEnd(1000))).status;
    const connection = await openSocket(port);
    await connection.startPost(2000);
    await new Promise((resolve) => connection.socket.write(' '.repeat(1500), resolve));
    await expect.poll(status, PATIENCE).toBe(429);

    connection.socket.destroy();

    await expect.poll(status, PATIENCE).toBe(200);
    expect(errors).toEqual([]);
  });
});

it('refuses nesting past the limit on both routes', async () => {
  const { postEnvelope, postOtlp } = await receiverWith();
  const deep = `${'['.repeat(100_000)}${']'.repeat(100_000)}`;
  for (const response of [
    await postEnvelope(`{}\n{"type":"transaction"}\n{"extra":${deep}}`),
    await postOtlp(`{"resourceSpans":${deep}}`),
  ]) {
    expect([response.status, await response.text()]).toEqual([400, expect.stringContaining('100 levels')]);
  }
});

describe('the read time', () => {
  it('ends a body that trickles in', async () => {
    const connection = await openSocket((await receiverWith({ readTimeoutMs: 300 })).port);
    await connection.startPost(1_000_000);
    const trickle = setInterval(() => connection.socket.write(' '), 40);
    await connection.closed.finally(() => clearInterval(trickle));
    expect(await connection.waitFor(/within 300 ms/)).toContain('HTTP/1.1 408');
  });

  it('ends headers that never finish', async () => {
    const connection = await openSocket((await receiverWith({ readTimeoutMs: 300 })).port);
    connection.socket.write('POST /v1/traces HTTP/1.1\r\nHost: loc');
    expect(await connection.waitFor(/\r\n\r\n/)).toContain('HTTP/1.1 408');
  });
});
