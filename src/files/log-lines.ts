import type { Cursor } from './cursor.js';

/** How a logging exporter's record starts, after the logger's time, level and name. */
export const EXPORTED_RECORD = /\{"resource(?:Spans|Logs|Metrics)?":/;

const RECORD_OR_LINE_END = new RegExp(String.raw`${EXPORTED_RECORD.source}|[\r\n]`);
const EXPORTED_OR_BARE_RECORD = new RegExp(String.raw`[\r\n][ \t]*[{[]\s*["{]|${EXPORTED_RECORD.source}`);
const MAX_PREFIX_BYTES = 1024;
/** A program may log this much before it exports its first span. */
const MAX_PREAMBLE_BYTES = 1024 * 1024;
const STEP_BYTES = 16 * 1024;
const OVERLAP_BYTES = 64;

/** Finds the records of a logging exporter in a program's log, whose other lines are then no fault. */
export class LogLines {
  isLog = false;
  readonly #cursor: Cursor;
  #hasLookedAhead = false;

  constructor(cursor: Cursor) {
    this.#cursor = cursor;
  }

  /** At text that is not JSON: moves past a record's prefix or a log's line, and says which. Otherwise it stays. */
  async pass(): Promise<'prefix' | 'line' | undefined> {
    const inLine = await this.#find(RECORD_OR_LINE_END, MAX_PREFIX_BYTES);
    if (inLine?.isExported) {
      this.isLog = true;
      this.#cursor.take(inLine.at);
      return 'prefix';
    }
    if (!this.isLog && !this.#hasLookedAhead) {
      this.#hasLookedAhead = true;
      this.isLog = (await this.#find(EXPORTED_OR_BARE_RECORD, MAX_PREAMBLE_BYTES))?.isExported ?? false;
    }
    if (!this.isLog) return undefined;
    await this.#cursor.skipTo(RECORD_OR_LINE_END);
    return 'line';
  }

  /** Reads no further than the first match, since a live stream may have no more yet. */
  async #find(pattern: RegExp, maxBytes: number): Promise<{ at: number; isExported: boolean } | undefined> {
    const cursor = this.#cursor;
    for (let end = 0; end < maxBytes && (await cursor.fill(end + 1));) {
      const start = Math.max(end - OVERLAP_BYTES, 0);
      end = Math.min(cursor.bytes.length, end + STEP_BYTES, maxBytes);
      const match = pattern.exec(cursor.bytes.toString('latin1', start, end));
      if (match) return { at: start + match.index, isExported: match[0].startsWith('{') };
    }
    return undefined;
  }
}
