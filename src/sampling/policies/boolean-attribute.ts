import { attributeRule, type Compile } from './policy.js';

/** Some span or its resource has this value under `key`. */
export interface BooleanAttributeSettings {
  key: string;
  /** Default `false`. */
  value?: boolean;
  invert_match?: boolean;
}

export const booleanAttribute: Compile = (settings, { notes }) => {
  const wanted = settings.only('key', 'value', 'invert_match').boolean('value', false);
  return attributeRule(settings, notes, ['is', wanted], (value) => value === wanted);
};
