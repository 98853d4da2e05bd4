import { ByteWriter } from '../../bytes/byte-writer.js';

/** Several arguments, already in Redis's protocol. */
export interface Framed {
  count: number;
  bytes: Buffer;
}

export type Argument = Buffer | string | Framed;

/** `$`, ten digits and two line ends. */
const MAX_FRAME_BYTES = 15;
const [STAR, DOLLAR, ZERO, CR, LF] = [42, 36, 48, 13, 10];

/** Writes arguments in Redis's protocol. Each can be written piece by piece, and its size found afterwards. */
export class ArgumentWriter extends ByteWriter {
  count = 0;
  #frameAt = 0;
  #start = 0;

  /** An argument whose size has as many digits as the guess need not be moved. */
  begin(likelySize: number): void {
    this.#frameAt = this.length;
    this.header(DOLLAR, likelySize);
    this.#start = this.length;
  }

  end(): void {
    const size = this.length - this.#start;
    const start = this.#frameAt + digitsIn(size) + 3;
    this.reserve(2 * MAX_FRAME_BYTES);
    if (start !== this.#start) this.bytes.copyWithin(start, this.#start, this.length);
    this.length = this.#frameAt;
    this.header(DOLLAR, size);
    this.length = endLine(this.bytes, start + size);
    this.count++;
  }

  add(argument: Argument): void {
    if (isFramed(argument)) {
      this.count += argument.count;
      return this.copy(argument.bytes);
    }
    this.begin(argument.length);
    if (typeof argument === 'string') this.text(argument);
    else this.copy(argument);
    this.end();
  }

  header(mark: number, size: number): void {
    this.reserve(MAX_FRAME_BYTES);
    const { bytes, length: start } = this;
    const end = start + 1 + digitsIn(size);
    bytes[start] = mark;
    for (let at = end - 1, rest = size; at > start; at--, rest = (rest / 10) | 0) bytes[at] = ZERO + (rest % 10);
    this.length = endLine(bytes, end);
  }
}

/** Writes a command in Redis's protocol, into one buffer. */
export function encodeCommand(name: string, head: readonly Argument[], tail: readonly Argument[]): Buffer {
  const args = [name, ...head, ...tail];
  // The room is enough unless there is much text beyond ASCII.
  let [count, room] = [0, 3 * MAX_FRAME_BYTES];
  for (const argument of args) {
    count += isFramed(argument) ? argument.count : 1;
    room += MAX_FRAME_BYTES + (isFramed(argument) ? argument.bytes : argument).length;
  }
  const out = new ArgumentWriter(room);
  out.header(STAR, count);
  for (const argument of args) out.add(argument);
  return out.written();
}

function isFramed(argument: Argument): argument is Framed {
  return typeof argument !== 'string' && !(argument instanceof Uint8Array);
}

function digitsIn(size: number): number {
  let digits = 1;
  for (let power = 10; power <= size; power *= 10) digits++;
  return digits;
}

function endLine(bytes: Buffer, at: number): number {
  bytes[at] = CR;
  bytes[at + 1] = LF;
  return at + 2;
}
