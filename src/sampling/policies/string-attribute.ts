import { RE2JS } from 're2js';
import { messageOf, quote } from '../../errors.js';
import { type Fields, SettingError } from '../config/fields.js';
import { attributeRule, type Compile } from './policy.js';

/** Some span or its resource has one of these values under `key`. */
export interface StringAttributeSettings {
  key: string;
  values: readonly string[];
  /** The values are RE2 patterns, which may match anywhere in the attribute. */
  enabled_regex_matching?: boolean;
  /** How many values' results are remembered. Default 128. */
  cache_max_size?: number;
  invert_match?: boolean;
}

type Matcher = (value: string) => boolean;

const DEFAULT_CACHE_SIZE = 128;
/** RE2 takes linear time, but at microseconds a character for some patterns, and a value can have a million. */
const MAX_SEARCHED_LENGTH = 16_384;
const MAX_CACHED_LENGTH = 1024;

export const stringAttribute: Compile = (settings, { notes }) => {
  settings.only('key', 'values', 'enabled_regex_matching', 'cache_max_size', 'invert_match');
  const cacheSize = settings.count('cache_max_size', 0) || DEFAULT_CACHE_SIZE;
  const isPattern = settings.boolean('enabled_regex_matching', false);
  const matches = isPattern ? withCache(patternMatcher(settings), cacheSize) : exactMatcher(settings);
  const name = [isPattern ? 'matches' : 'among', settings.texts('values')];
  return attributeRule(settings, notes, name, (value) => typeof value === 'string' && value !== '' && matches(value));
};

function exactMatcher(settings: Fields): Matcher {
  const values = new Set(settings.texts('values'));
  return (value) => values.has(value);
}

function patternMatcher(settings: Fields): Matcher {
  const patterns = settings.texts('values').map((source, index) => {
    try {
      return RE2JS.compile(source);
    } catch (error) {
      const problem = `is not a pattern in RE2's syntax: ${quote(messageOf(error))}.`;
      throw new SettingError([...settings.path, 'values', index], problem);
    }
  });
  return (value) => {
    // The mark keeps "$" from matching where the value was cut.
    const searched = value.length > MAX_SEARCHED_LENGTH ? `${value.slice(0, MAX_SEARCHED_LENGTH)}…` : value;
    return patterns.some((pattern) => pattern.test(searched));
  };
}

function withCache(matches: Matcher, size: number): Matcher {
  const results = new Map<string, boolean>();
  return (value) => {
    if (value.length > MAX_CACHED_LENGTH) return matches(value);
    let result = results.get(value);
    if (result === undefined) {
      if (results.size >= size) results.clear();
      results.set(value, (result = matches(value)));
    }
    return result;
  };
}
