import { attributeRule, type Compile } from './policy.js';

/** Some span or its resource has a number under `key` within the bounds, which count as within. One may be absent. */
export interface NumericAttributeSettings {
  key: string;
  min_value?: number | bigint;
  max_value?: number | bigint;
  invert_match?: boolean;
}

export const numericAttribute: Compile = (settings, { notes }) => {
  settings.only('key', 'min_value', 'max_value', 'invert_match');
  if (!settings.has('min_value') && !settings.has('max_value')) {
    throw settings.error('min_value', 'is missing, and so is max_value. Give at least one.');
  }
  const [min, max] = [settings.exactNumber('min_value', -Infinity), settings.exactNumber('max_value', Infinity)];
  if (max < min) throw settings.error('max_value', 'is below min_value. For no bound, leave one out.');
  return attributeRule(
    settings,
    notes,
    ['within', String(min), String(max)],
    (value) => (typeof value === 'number' || typeof value === 'bigint') && value >= min && value <= max,
  );
};
