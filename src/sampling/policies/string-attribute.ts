import { type Fields, SettingError } from '../config/fields.js';
import { Failure } from '../ottl/errors.js';
import { compilePattern, DEFAULT_CACHE_SIZE, type Matcher, matcherOf } from '../ottl/patterns.js';
import { attributeRule, type Compile, readValues } from './policy.js';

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

export const stringAttribute: Compile = (settings, { notes }) => {
  settings.only('key', 'values', 'enabled_regex_matching', 'cache_max_size', 'invert_match');
  const cacheSize = Math.max(Number(settings.exactNumber('cache_max_size', 0)), 0) || DEFAULT_CACHE_SIZE;
  const isPattern = settings.boolean('enabled_regex_matching', false);
  const matches = isPattern ? patternMatcher(settings, cacheSize) : exactMatcher(settings);
  const name = [isPattern ? 'matches' : 'among', readValues(settings, 'values')];
  return attributeRule(settings, notes, name, (value) => typeof value === 'string' && value !== '' && matches(value));
};

function exactMatcher(settings: Fields): Matcher {
  const values = new Set(readValues(settings, 'values'));
  return (value) => values.has(value);
}

function patternMatcher(settings: Fields, cacheSize: number): Matcher {
  const patterns = readValues(settings, 'values').map((source, index) => {
    const pattern = compilePattern(source);
    if (pattern instanceof Failure) throw new SettingError([...settings.path, 'values', index], `${pattern.reason}.`);
    return pattern;
  });
  return matcherOf(patterns, cacheSize);
}
