import { isUtf8 } from 'node:buffer';
import { InvalidInputError } from '../../errors.js';
import { byteOrderMarkLength, skipWhitespace, toBuffer } from '../bytes.js';
import type { InputProblems } from '../input-problems.js';

const SURROGATE_ESCAPE = /\\u[dD][89a-fA-F]/;
/** An escaped backslash, a pair of surrogates, or else half of one. */
const ESCAPES = /\\\\|\\ud[89ab][0-9a-f]{2}\\ud[c-f][0-9a-f]{2}|(\\ud[89a-f][0-9a-f]{2})/gi;

/**
 * Decodes JSON in which an SDK's length limit may have cut a character in half: between its bytes in UTF-8, or between
 * its two escapes. What is left of it becomes U+FFFD.
 */
export function toMendedText(input: Uint8Array | string, subject: string, problems?: InputProblems): string {
  let text: string;
  if (typeof input === 'string') {
    if (!input.isWellFormed()) problems?.noteReplacedText();
    text = input.toWellFormed();
  } else {
    const bytes = toBuffer(input);
    const isValid = isUtf8(bytes);
    refuseOtherEncodings(bytes, isValid, subject);
    if (!isValid) problems?.noteReplacedText();
    text = bytes.toString('utf8', byteOrderMarkLength(bytes));
  }
  if (!text.includes('\\u') || !SURROGATE_ESCAPE.test(text)) return text;
  return text.replace(ESCAPES, (escape, half?: string) => {
    if (half === undefined) return escape;
    problems?.noteReplacedText();
    return '\ufffd';
  });
}

function refuseOtherEncodings(bytes: Buffer, isValidUtf8: boolean, subject: string): void {
  const [first, second] = bytes;
  const isWide = (first === 0xff && second === 0xfe) || (first === 0xfe && second === 0xff);
  if (isWide || (first === 0x7b && second === 0) || (first === 0 && second === 0x7b)) {
    throw new InvalidInputError(`${subject} is not valid UTF-8: it starts as UTF-16 or UTF-32 does`);
  }
  if (!isValidUtf8 && !'{['.includes(String.fromCharCode(bytes[skipWhitespace(bytes, byteOrderMarkLength(bytes))]!))) {
    throw new InvalidInputError(`${subject} is not valid UTF-8, and does not start as JSON does`);
  }
}
