import type { IncomingMessage } from 'node:http';
import { finished, type Readable, type Transform } from 'node:stream';
import { createBrotliDecompress, createGunzip, createInflate, createInflateRaw } from 'node:zlib';
import { InvalidInputError, messageOf, quote, SpansBufferError } from '../../errors.js';
import { inflateLz4 } from '../../formats/lz4.js';
import { inflateSnappy } from '../../formats/snappy.js';
import { InflatedTooLargeError, inflateZstd, isZstd } from '../../formats/zstd.js';
import { Linger } from './linger.js';
import { Refusal, tooManyRequests } from './refusal.js';

export interface BodyLimits {
  maxBodyBytes: number;
  maxPendingBytes: number;
  readTimeoutMs: number;
  lingerMs: number;
}

const ENCODINGS = ['gzip', 'deflate', 'br', 'zstd', 'snappy', 'lz4'] as const;
const ALIASES = new Map([
  ['x-gzip', 'gzip'],
  ['zlib', 'deflate'],
  ['x-snappy-framed', 'snappy'],
]);

export type Encoding = (typeof ENCODINGS)[number] | 'identity';

/** One body's share of the limits. Each step refuses a body that grows past them. */
export interface Body {
  /** `framingBytes` of what arrives are not the body's own. */
  receive(stream: Readable, framingBytes?: number): Promise<Buffer>;
  inflate(bytes: Buffer, encoding: Encoding): Promise<Buffer>;
  /** Says that the body now takes this much. */
  hold(bytes: number): void;
  /** Waits for other requests to be stored with, if the sender has the time. */
  linger(): Promise<void> | undefined;
}

const BUSY_RETRY_MS = 1000;
const UTF_16_MARKS: Readonly<Record<string, string>> = { fffe: 'utf-16le', feff: 'utf-16be' };
const INFLATE_OPTIONS = { chunkSize: 64 * 1024 };

/** Reads and inflates request bodies, within limits on each of them and on all of them together. */
export class BodyReader {
  readonly #linger: Linger;
  #pendingBytes = 0;

  constructor(private readonly limits: BodyLimits) {
    this.#linger = new Linger(limits.lingerMs);
  }

  /** Reads the body of an HTTP request. It counts toward `maxPendingBytes` until `use` settles. */
  async withBody<T>(request: IncomingMessage, use: (body: Buffer) => Promise<T>): Promise<T> {
    const { maxBodyBytes } = this.limits;
    const declared = encodingOf(request);
    if (Number(request.headers['content-length']) > maxBodyBytes) throw tooLarge(maxBodyBytes);
    if (request.readableEnded) {
      throw new Error('The request body was already read. Mount the handler before body parsers.');
    }
    return this.withShare(request.socket, async (body) => {
      const sent = await body.receive(request);
      const bytes = toUtf8(await body.inflate(sent, declared === 'identity' ? undeclaredEncoding(sent) : declared));
      body.hold(bytes.length);
      await body.linger();
      return use(bytes);
    });
  }

  /** Gives the steps to a protocol with framing of its own. */
  async withShare<T>(connection: object, use: (body: Body) => Promise<T>): Promise<T> {
    const { maxBodyBytes, maxPendingBytes, readTimeoutMs } = this.limits;
    let heldBytes = 0;
    const hold = (bytes: number): void => {
      if (bytes > maxBodyBytes) throw tooLarge(maxBodyBytes);
      const growth = Math.max(0, bytes - heldBytes);
      if (this.#pendingBytes + growth > maxPendingBytes) {
        throw tooManyRequests('The receiver is busy. Send the request again later.', BUSY_RETRY_MS, 'backpressure');
      }
      this.#pendingBytes += growth;
      heldBytes += growth;
    };

    const visit = this.#linger.visit(connection);
    try {
      return await use({
        receive: (stream, framingBytes = 0) => receive(stream, (bytes) => hold(bytes - framingBytes), readTimeoutMs),
        inflate: (bytes, encoding) => inflate(bytes, encoding, hold, maxBodyBytes),
        hold,
        linger: () => visit.wait(heldBytes),
      });
    } finally {
      visit.leave();
      this.#pendingBytes -= heldBytes;
    }
  }
}

function tooLarge(maxBodyBytes: number): Refusal {
  return new Refusal(413, `The body is over the limit of ${maxBodyBytes} bytes after inflating. Send smaller batches.`);
}

function encodingOf(request: IncomingMessage): Encoding {
  const name = request.headers['content-encoding']?.toLowerCase() || 'identity';
  const encoding = ENCODINGS.find((known) => known === (ALIASES.get(name) ?? name));
  if (encoding || name === 'identity') return encoding ?? 'identity';
  const known = ENCODINGS.join(', ');
  throw new Refusal(415, `Content-Encoding ${quote(name)} is not supported. Use ${known} or none.`, {
    'accept-encoding': known,
  });
}

/** A saved .gz or .zst file is often posted without its header, and no format here can start as they do. */
function undeclaredEncoding(body: Buffer): Encoding {
  if (body[0] === 0x1f && body[1] === 0x8b) return 'gzip';
  return isZstd(body) ? 'zstd' : 'identity';
}

async function receive(request: Readable, hold: (bytes: number) => void, timeoutMs: number): Promise<Buffer> {
  try {
    return await collect(request, hold, timeoutMs);
  } catch (error) {
    throw error instanceof Refusal ? error : new Refusal(400, 'The connection closed before the body was complete.');
  }
}

async function inflate(body: Buffer, encoding: Encoding, hold: Body['hold'], maxBytes: number): Promise<Buffer> {
  if (encoding === 'identity') return body;
  try {
    const inflated = await inflateWithin(body, encoding, hold, maxBytes);
    hold(inflated.length);
    return inflated;
  } catch (error) {
    if (error instanceof InflatedTooLargeError) throw tooLarge(maxBytes);
    const isOurs = error instanceof SpansBufferError && !(error instanceof InvalidInputError);
    if (error instanceof Refusal || isOurs) throw error;
    throw new Refusal(400, `The body is not valid for Content-Encoding ${encoding}: ${messageOf(error)}.`);
  }
}

function inflateWithin(
  body: Buffer,
  encoding: Exclude<Encoding, 'identity'>,
  hold: Body['hold'],
  maxBytes: number,
): Promise<Buffer> {
  if (encoding === 'zstd') return inflateZstd(body, maxBytes);
  if (encoding === 'snappy') return inflateSnappy(body, hold);
  if (encoding === 'lz4') return inflateLz4(body, hold);
  const inflater = inflaterFor(encoding, body);
  return collect(inflater.end(body), hold).finally(() => inflater.destroy());
}

function inflaterFor(encoding: 'gzip' | 'deflate' | 'br', body: Buffer): Transform {
  if (encoding === 'gzip') return createGunzip(INFLATE_OPTIONS);
  if (encoding === 'br') return createBrotliDecompress(INFLATE_OPTIONS);
  // HTTP's "deflate" means a zlib stream, but some clients leave out its header (RFC 9110, section 8.4.1.2).
  const hasZlibHeader = body.length >= 2 && (body.readUInt8() & 0x0f) === 8 && body.readUInt16BE() % 31 === 0;
  return hasZlibHeader ? createInflate(INFLATE_OPTIONS) : createInflateRaw(INFLATE_OPTIONS);
}

/** Windows PowerShell saves text as UTF-16. No format here can start with its byte-order mark. */
function toUtf8(body: Buffer): Buffer {
  const encoding = UTF_16_MARKS[body.toString('hex', 0, 2)];
  if (!encoding) return body;
  try {
    return Buffer.from(new TextDecoder(encoding, { fatal: true }).decode(body));
  } catch {
    throw new Refusal(400, 'The body starts as UTF-16 does, but is not valid UTF-16. Send it as UTF-8.');
  }
}

/** Unlike `for await`, this leaves the stream open when it gives up, so that a refusal can still be sent. */
function collect(stream: Readable, hold: (bytes: number) => void, timeoutMs?: number): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    let size = 0;
    const timeOut = (): void =>
      settle(new Refusal(408, `The body did not arrive within ${timeoutMs} ms.`, { connection: 'close' }));
    const timer = timeoutMs === undefined ? undefined : setTimeout(timeOut, timeoutMs);

    function settle(error?: Error | null): void {
      clearTimeout(timer);
      stream.off('data', onData);
      if (error) reject(error);
      else resolve(Buffer.concat(chunks));
      chunks.length = 0;
    }

    function onData(chunk: Buffer): void {
      try {
        hold((size += chunk.length));
        chunks.push(chunk);
      } catch (refusal) {
        settle(refusal as Refusal);
      }
    }

    finished(stream, { writable: false }, settle);
    stream.on('data', onData);
  });
}
