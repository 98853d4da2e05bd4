const [LINE_FEED, CARRIAGE_RETURN, SPACE, QUOTE, COMMA, COLON, BACKSLASH] = Buffer.from('\n\r ",:\\');
const [OPEN_OBJECT, CLOSE_OBJECT, OPEN_ARRAY, CLOSE_ARRAY] = Buffer.from('{}[]');

/** Also bounds how often a run of records that are cut short can be scanned again. */
const MAX_DEPTH = 256;

export type Scan = { length: number } | { problem: string };

/**
 * Finds where a JSON object ends, in bytes that arrive piece by piece. It checks only enough grammar to notice
 * that a broken record has run into the next one; the format's reader checks the rest.
 */
export class JsonScanner {
  readonly #open: number[];
  #at = 0;
  #inString = false;
  #previous = COLON;

  /** With `openObjects`, it starts after a value that lies so many objects deep, and finds the outermost one's end. */
  constructor(openObjects = 0) {
    this.#open = new Array<number>(openObjects).fill(OPEN_OBJECT!);
  }

  /** `bytes` starts at the same place on every call. Undefined means that the object goes on. */
  scan(bytes: Buffer): Scan | undefined {
    const open = this.#open;
    let at = this.#at;
    while (at < bytes.length) {
      if (this.#inString) {
        at = endOfString(bytes, at);
        if (at >= bytes.length) break;
        if (bytes[at++] !== QUOTE) return { problem: 'a line ends inside a string' };
        this.#inString = false;
        continue;
      }
      const byte = bytes[at++]!;
      if (byte <= SPACE!) continue;
      if (byte === QUOTE) {
        this.#inString = true;
      } else if (byte === OPEN_OBJECT || byte === OPEN_ARRAY) {
        if (!this.#expectsValue()) return { problem: `"${String.fromCharCode(byte)}" is out of place` };
        if (open.push(byte) > MAX_DEPTH) return { problem: `it is nested more than ${MAX_DEPTH} levels deep` };
      } else if (byte === CLOSE_OBJECT || byte === CLOSE_ARRAY) {
        const opener = byte === CLOSE_OBJECT ? OPEN_OBJECT : OPEN_ARRAY;
        if (open.pop() !== opener) return { problem: `"${String.fromCharCode(byte)}" is out of place` };
        if (open.length === 0) return { length: at };
      }
      this.#previous = byte;
    }
    this.#at = at;
    return undefined;
  }

  #expectsValue(): boolean {
    const previous = this.#previous;
    return previous === COLON || previous === OPEN_ARRAY || (previous === COMMA && this.#open.at(-1) === OPEN_ARRAY);
  }
}

/** The place of the closing quote or a line break; past the end of `bytes` when there is neither. */
function endOfString(bytes: Buffer, from: number): number {
  let at = from;
  while (at < bytes.length) {
    const byte = bytes[at];
    if (byte === QUOTE || byte === LINE_FEED || byte === CARRIAGE_RETURN) break;
    at += byte === BACKSLASH ? 2 : 1;
  }
  return at;
}
