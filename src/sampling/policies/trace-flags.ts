import { FLAG_SAMPLED } from '../../formats/otlp/schema.js';
import { type Compile, spanRule } from './policy.js';

/** Some span has W3C's flag "sampled". */
export const traceFlags: Compile = (settings, { notes }) => {
  settings.only();
  return spanRule(notes, ['sampled'], ({ flags }) => (flags & FLAG_SAMPLED) !== 0);
};
