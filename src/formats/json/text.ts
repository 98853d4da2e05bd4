// What has to be known of JSON text before it is parsed: that it is within the limits, and where its wide numbers are.
import { MAX_NESTING_DEPTH, MAX_OBJECTS, tooDeep, tooManyObjects } from '../limits.js';

const QUOTE = 0x22;
const MINUS = 0x2d;
const DOT = 0x2e;
const ZERO = 0x30;
const BACKSLASH = 0x5c;
/** 2^53 has 16 digits. */
const SAFE_DIGITS = 15;
const SAFE_EXPONENT_DIGITS = 2;
/** No double needs more to be written. */
const MAX_DOUBLE_DIGITS = 17;

const opens = (code: number): boolean => code === 0x7b || code === 0x5b;
const closes = (code: number): boolean => code === 0x7d || code === 0x5d;
const isDigit = (code: number): boolean => code >= 0x30 && code <= 0x39;

export type TextRange = [start: number, end: number];

/**
 * Refuses text that is past a limit, and finds the numbers that a double may change: those with more than 15 digits
 * before the point, or more than 2 in the exponent. `asWritten` adds those that it would spell otherwise: a whole
 * number with a point or an exponent, and a fraction finer than it holds.
 */
export function surveyJson(text: string, subject: string, asWritten = false): TextRange[] {
  const wideNumbers: TextRange[] = [];
  let depth = 0;
  let objects = 0;
  for (let at = 0; at < text.length; at++) {
    const code = text.charCodeAt(at);
    if (code === QUOTE) {
      at = closingQuote(text, at);
    } else if (opens(code)) {
      if (++depth > MAX_NESTING_DEPTH) throw tooDeep(subject);
      if (++objects > MAX_OBJECTS) throw tooManyObjects(subject);
    } else if (closes(code)) {
      depth--;
    } else if (isDigit(code) || code === MINUS) {
      const wholeStart = code === MINUS ? at + 1 : at;
      const wholeEnd = endOfDigits(text, wholeStart);
      const fractionEnd = text.charCodeAt(wholeEnd) === DOT ? endOfDigits(text, wholeEnd + 1) : wholeEnd;
      const exponentStart = startOfExponentDigits(text, fractionEnd);
      const end = endOfDigits(text, exponentStart);
      const isWide = wholeEnd - wholeStart > SAFE_DIGITS || end - exponentStart > SAFE_EXPONENT_DIGITS;
      const isTooFine = fractionEnd - wholeStart > MAX_DOUBLE_DIGITS + '.'.length;
      const mayBeWhole = end > fractionEnd || (end > wholeEnd && text.charCodeAt(end - 1) === ZERO);
      if (isWide || (asWritten && (isTooFine || (mayBeWhole && Number.isInteger(Number(text.slice(at, end))))))) {
        if (++objects > MAX_OBJECTS) throw tooManyObjects(subject);
        wideNumbers.push([at, end]);
      }
      at = end - 1;
    }
  }
  return wideNumbers;
}

function endOfDigits(text: string, from: number): number {
  let at = from;
  while (isDigit(text.charCodeAt(at))) at++;
  return at;
}

function startOfExponentDigits(text: string, from: number): number {
  if (text[from] !== 'e' && text[from] !== 'E') return from;
  return text[from + 1] === '+' || text[from + 1] === '-' ? from + 2 : from + 1;
}

/** True when the text has too few brackets to pass a limit, which is much quicker to tell than its depth. */
export function hasFewBrackets(text: string): boolean {
  let count = 0;
  for (const bracket of ['{', '[']) {
    for (let at = text.indexOf(bracket); at >= 0; at = text.indexOf(bracket, at + 1)) {
      if (++count > MAX_NESTING_DEPTH) return false;
    }
  }
  return true;
}

function closingQuote(text: string, openingQuote: number): number {
  for (let at = text.indexOf('"', openingQuote + 1); at >= 0; at = text.indexOf('"', at + 1)) {
    let backslashes = 0;
    while (text.charCodeAt(at - backslashes - 1) === BACKSLASH) backslashes++;
    if (backslashes % 2 === 0) return at;
  }
  return text.length;
}
