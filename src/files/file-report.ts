import { countOf, formatCount } from '../counts.js';
import type { Entry } from './entry.js';

const MAX_KINDS = 8;

/** Says, once a file, what was changed or passed over in it without being rejected. */
export class FileReport {
  readonly #name: string;
  readonly #warn: (message: string) => void;
  readonly #others = new Map<string, number>();
  #spansAndProblems = 0;
  #logLines = 0;
  #hasReplacedText = false;
  #hasDroppedParts = false;

  constructor(name: string, warn: (message: string) => void) {
    this.#name = name;
    this.#warn = warn;
  }

  /** Takes note of an entry, and returns its place as a message names it. */
  add({ place, spans, problems, other, isLogLine, droppedParts, hasReplacedText }: Entry): string {
    const origin = place === undefined ? this.#name : `${this.#name}${typeof place === 'number' ? ':' : ', '}${place}`;
    this.#spansAndProblems += spans.length + problems.length;
    if (isLogLine) this.#logLines++;
    if (other && (this.#others.size < MAX_KINDS || this.#others.has(other))) {
      this.#others.set(other, (this.#others.get(other) ?? 0) + 1);
    }
    if (hasReplacedText && !this.#hasReplacedText) {
      this.#hasReplacedText = true;
      this.#warn(
        `${origin}: Text that is not valid Unicode was replaced with U+FFFD. ` +
          'A sender may have cut a character in half. If the file is in a legacy code page, convert it first.',
      );
    }
    if (droppedParts && !this.#hasDroppedParts) {
      this.#hasDroppedParts = true;
      this.#warn(`${origin}: A span was kept without a faulty part: ${droppedParts.first}`);
    }
    return origin;
  }

  end(): void {
    if (this.#logLines > 0) {
      this.#warn(`${this.#name}: Passed over ${countOf(this.#logLines, 'line')} of the log around the records.`);
    }
    if (this.#spansAndProblems > 0 || this.#others.size === 0) return;
    const kinds = [...this.#others].map(([kind, count]) => `${kind} (${formatCount(count)})`);
    this.#warn(`${this.#name}: The file has no spans, only ${kinds.join(', ')}.`);
  }
}
