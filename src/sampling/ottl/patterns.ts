// Patterns in RE2's syntax, which take linear time whatever a span holds.
import { RE2JS } from 're2js';
import { messageOf, quote } from '../../errors.js';
import { Failure } from './errors.js';

export type Matcher = (text: string) => boolean;

export const DEFAULT_CACHE_SIZE = 128;
/** RE2 takes linear time, but at microseconds a character for some patterns, and a value can have a million. */
const MAX_SEARCHED_LENGTH = 16_384;
const MAX_CACHED_LENGTH = 1024;

/** The reason of a failure goes on from the name of what holds the pattern. */
export function compilePattern(source: string): RE2JS | Failure {
  try {
    return RE2JS.compile(source);
  } catch (error) {
    return new Failure(`is not a pattern in RE2's syntax: ${quote(messageOf(error).slice(0, 200))}`);
  }
}

/** Tells if any of the patterns is found in a text, and remembers that for so many texts. */
export function matcherOf(patterns: readonly RE2JS[], cacheSize = DEFAULT_CACHE_SIZE): Matcher {
  const matches: Matcher = (text) => patterns.some((pattern) => pattern.test(searchedIn(text)));
  const results = new Map<string, boolean>();
  return (text) => {
    if (text.length > MAX_CACHED_LENGTH) return matches(text);
    let result = results.get(text);
    if (result === undefined) {
      if (results.size >= cacheSize) results.clear();
      results.set(text, (result = matches(text)));
    }
    return result;
  };
}

/** What the pattern's named groups hold at its first match. Empty if there is none. */
export function groupsIn(text: string, pattern: RE2JS): Map<string, string> {
  const match = pattern.matcher(searchedIn(text));
  const groups = match.find() ? Object.entries(pattern.namedGroups()) : [];
  return new Map(groups.sort(([, a], [, b]) => a - b).map(([name, index]) => [name, match.group(index) ?? '']));
}

/** The mark keeps "$" from matching where the text was cut. */
function searchedIn(text: string): string {
  return text.length > MAX_SEARCHED_LENGTH ? `${text.slice(0, MAX_SEARCHED_LENGTH)}…` : text;
}
