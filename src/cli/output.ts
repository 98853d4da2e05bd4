import { createWriteStream, fstatSync } from 'node:fs';
import type { Writable } from 'node:stream';
import { Option } from 'commander';
import type { IngestOptions } from '../formats/read-result.js';
import { writeSegmentWith } from '../formats/sentry/buffered-segments.js';
import { ingestFieldsOf } from '../formats/sentry/ingest-fields.js';
import type { Segment } from '../types.js';
import { drawWaterfall, type WaterfallStyle } from './views/waterfall.js';

export type Format = 'json' | 'tree';

export interface FormatFlags {
  format?: Format;
}

const NEWLINE = Buffer.from('\n');
const PIPED_COLUMNS = 100;

export function formatOption(): Option {
  return new Option(
    '--format <format>',
    'buffered-segments JSON lines or waterfalls (default: tree on a terminal, otherwise json)',
  ).choices(['json', 'tree']);
}

/** Standard output cannot take more. */
export class OutputError extends Error {
  override name = 'OutputError';
  /** The reader closed the pipe, as `head` does. */
  readonly isClosedPipe: boolean;

  constructor(cause: NodeJS.ErrnoException) {
    const isClosedPipe = cause.code === 'EPIPE';
    super(`Cannot write to standard output: ${isClosedPipe ? 'its reader closed the pipe' : cause.message}`, { cause });
    this.isClosedPipe = isClosedPipe;
  }
}

/** Standard output, with writes that can be awaited, so that a segment is acknowledged only once it has left. */
export class Output {
  readonly #stream: Writable;
  readonly #failure = new AbortController();
  /** Aborts with an `OutputError` at the first failed write. Every later write fails too. */
  readonly failed: AbortSignal = this.#failure.signal;

  constructor(stream: Writable = standardOutput()) {
    this.#stream = stream.on('error', (error) => this.#failure.abort(new OutputError(error)));
  }

  /** Resolves once the operating system holds all of `data`, and rejects with an `OutputError` otherwise. */
  async write(data: string | Uint8Array): Promise<void> {
    this.failed.throwIfAborted();
    // The segments of one turn share a system call.
    if (this.#stream.writableCorked === 0) {
      this.#stream.cork();
      process.nextTick(() => this.#stream.uncork());
    }
    const error = await new Promise<Error | null | undefined>((resolve) => this.#stream.write(data, resolve));
    if (!error) return;
    this.#failure.abort(new OutputError(error));
    throw this.failed.reason;
  }
}

export interface SegmentPrinter {
  /** A segment callback that resolves only once the segment is written. */
  print: (segment: Segment) => Promise<void>;
  /** Aborts with an `OutputError` when output breaks. Stop flushing then: no later segment can be printed. */
  failed: AbortSignal;
}

/** `ingest` is for OTLP payloads, which get Sentry's fields only as they are printed. */
export function createSegmentPrinter(
  format?: Format,
  ingest: IngestOptions = {},
  output = new Output(),
): SegmentPrinter {
  const ingestFields = ingestFieldsOf(ingest);
  const asTree = format === undefined ? process.stdout.isTTY : format === 'tree';
  return {
    print: async (segment) =>
      output.write(
        asTree
          ? `${drawWaterfall(segment, terminalStyle())}\n`
          : Buffer.concat([writeSegmentWith(segment, ingestFields), NEWLINE]),
      ),
    failed: output.failed,
  };
}

export function terminalStyle(): WaterfallStyle {
  const { stdout } = process;
  return { columns: stdout.columns || PIPED_COLUMNS, color: stdout.isTTY && stdout.hasColors() };
}

function standardOutput(): Writable {
  // On a file, process.stdout reports a short write (a disk that fills up) as a success.
  return fstatSync(1).isFile() ? createWriteStream('', { fd: 1, autoClose: false }) : process.stdout;
}
