import { ByteWriter } from '../../bytes/byte-writer.js';

export type Argument = Buffer | string;

/** `$`, ten digits and two line ends. */
const MAX_FRAME_BYTES = 15;
const [STAR, DOLLAR, ZERO, CR, LF] = [42, 36, 48, 13, 10];

/** Writes a command in Redis's protocol, into one buffer. */
export function encodeCommand(name: string, head: readonly Argument[], tail: readonly Argument[]): Buffer {
  const out = new ByteWriter(2 * MAX_FRAME_BYTES + name.length + roomFor(head) + roomFor(tail));
  writeLength(out, STAR, 1 + head.length + tail.length);
  writeArgument(out, name);
  for (const argument of head) writeArgument(out, argument);
  for (const argument of tail) writeArgument(out, argument);
  return out.written();
}

/** Enough unless there is much text beyond ASCII. */
function roomFor(args: readonly Argument[]): number {
  let bytes = MAX_FRAME_BYTES * args.length;
  for (const argument of args) bytes += argument.length;
  return bytes;
}

function writeArgument(out: ByteWriter, argument: Argument): void {
  const start = out.length;
  writeLength(out, DOLLAR, argument.length);
  if (typeof argument === 'string') {
    const textStart = out.length;
    out.text(argument);
    // Nearly all text is ASCII, and so has as many bytes as characters.
    if (out.length - textStart !== argument.length) {
      out.length = start;
      return writeArgument(out, Buffer.from(argument));
    }
  } else {
    out.copy(argument);
  }
  out.reserve(2);
  out.length = endLine(out.bytes, out.length);
}

function writeLength(out: ByteWriter, mark: number, length: number): void {
  out.reserve(MAX_FRAME_BYTES);
  const { bytes, length: start } = out;
  bytes[start] = mark;
  let end = start + 2;
  for (let power = 10; power <= length; power *= 10) end++;
  for (let at = end - 1, rest = length; at > start; at--, rest = Math.floor(rest / 10)) bytes[at] = ZERO + (rest % 10);
  out.length = endLine(bytes, end);
}

function endLine(bytes: Buffer, at: number): number {
  bytes[at] = CR;
  bytes[at + 1] = LF;
  return at + 2;
}
