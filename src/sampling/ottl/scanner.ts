// Cuts a condition into names, literals and signs.
import { quote } from '../../errors.js';
import { ConditionError } from './errors.js';

export interface Lexeme {
  kind: 'bytes' | 'double' | 'integer' | 'string' | 'name' | 'sign' | 'end';
  /** As it was written. */
  text: string;
  at: number;
}

const PATTERNS: [Lexeme['kind'], RegExp][] = [
  ['bytes', /0x[\da-fA-F]+/y],
  ['double', /(?:\d+\.\d*|\.\d+)(?:[eE][-+]?\d+)?/y],
  ['integer', /\d+/y],
  ['string', /"(?:\\.|[^\\"])*"/sy],
  ['name', /[A-Za-z_]\w*/y],
  ['sign', /[=!<>]=|=>|&&|\|\||[-+*/<>=()[\]{}:,.]/y],
];
const BLANKS = /[ \t\n\r\f]*/y;

const HINTS: Readonly<Record<string, string>> = {
  '"': 'This string has no closing quote.',
  "'": 'A string needs double quotes.',
  '!': 'Write "not" in place of "!".',
  '“': 'This is a curly quote. Use straight ones.',
  '”': 'This is a curly quote. Use straight ones.',
  '\u00a0': 'This is a no-break space. Use a plain one.',
};

const ESCAPE = /\\(?:[abfnrtv\\"]|x[\da-fA-F]{2}|u[\da-fA-F]{4}|U[\da-fA-F]{8}|[0-3][0-7]{2}|([^]))/g;
const CONTROLS: Readonly<Record<string, string>> = { a: '\x07', b: '\b', f: '\f', n: '\n', r: '\r', t: '\t', v: '\v' };

/** The last lexeme is always the end. */
export function scan(text: string): Lexeme[] {
  const lexemes: Lexeme[] = [];
  for (let at = matchAt(BLANKS, text, 0).length; at < text.length; at += matchAt(BLANKS, text, at).length) {
    const lexeme = lexemeAt(text, at);
    lexemes.push(lexeme);
    at += lexeme.text.length;
  }
  return [...lexemes, { kind: 'end', text: '', at: text.length }];
}

function lexemeAt(source: string, at: number): Lexeme {
  for (const [kind, pattern] of PATTERNS) {
    const text = matchAt(pattern, source, at);
    if (text !== '') return { kind, text, at };
  }
  const character = String.fromCodePoint(source.codePointAt(at)!);
  throw new ConditionError(at, HINTS[character] ?? `${quote(character)} has no meaning in a condition.`);
}

function matchAt(pattern: RegExp, text: string, at: number): string {
  pattern.lastIndex = at;
  return pattern.exec(text)?.[0] ?? '';
}

/** Reads a string literal, whose escapes are Go's. */
export function unquote({ text, at }: Lexeme): string {
  return text.slice(1, -1).replace(ESCAPE, (escape, unknown: string | undefined, offset: number) => {
    const letter = escape[1]!;
    if (unknown === undefined && escape.length === 2) return CONTROLS[letter] ?? letter;
    const code = /\d/.test(letter) ? parseInt(escape.slice(1), 8) : parseInt(escape.slice(2), 16);
    if (code < 0xd800 || (code > 0xdfff && code <= 0x10ffff)) return String.fromCodePoint(code);
    const problem = `A backslash cannot stand before ${quote(escape.slice(1))}. For a backslash in a pattern, write two.`;
    throw new ConditionError(at + 1 + offset, problem);
  });
}
