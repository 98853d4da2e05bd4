import type { Span } from '../types.js';
import {
  isRecoverable,
  LimitError,
  MAX_CONVERTED_SIZE,
  MAX_DROPPED_FIELDS,
  MAX_REJECTED_SPANS,
  tooMuchPayload,
} from './limits.js';
import type { ReadResult } from './read-result.js';

/** What a reader has to say of one input besides its spans, held within the limits. */
export class InputProblems {
  readonly #notes: Omit<ReadResult, 'spans'> = { rejected: [] };
  #payloadSize = 0;

  get notes(): Omit<ReadResult, 'spans'> {
    return this.#notes;
  }

  get rejectedCount(): number {
    return this.#notes.rejected.length;
  }

  /** `keptBefore` is the number of good spans that came before this one. */
  reject(keptBefore: number, message: string): void {
    const { rejected } = this.#notes;
    if (rejected.push({ index: keptBefore + rejected.length, message }) > MAX_REJECTED_SPANS) {
      throw new LimitError(`More than ${MAX_REJECTED_SPANS} spans are invalid. The first: ${rejected[0]?.message}`);
    }
  }

  dropField(problem: string): void {
    const dropped = (this.#notes.droppedParts ??= { count: 0, first: problem });
    if (++dropped.count > MAX_DROPPED_FIELDS) {
      throw new LimitError(`More than ${MAX_DROPPED_FIELDS} parts of spans are invalid. The first: ${dropped.first}`);
    }
  }

  /** Reads a field that a span can do without. `subject` goes before the word "dropped". */
  optional<Value>(subject: string, read: () => Value): Value | undefined {
    try {
      return read();
    } catch (error) {
      if (!isRecoverable(error)) throw error;
      this.dropField(`${subject} dropped: ${error.message}`);
      return undefined;
    }
  }

  noteReplacedText(): void {
    this.#notes.hasReplacedText = true;
  }

  addPayloadSize(size: number): void {
    this.#payloadSize += size;
    if (this.#payloadSize > MAX_CONVERTED_SIZE) throw tooMuchPayload();
  }

  resultWith(spans: Span[]): ReadResult {
    return { spans, ...this.#notes };
  }
}
