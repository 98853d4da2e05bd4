import { type Compile, readRange } from './policy.js';

/** The trace has at least `min_spans` and at most `max_spans`. */
export interface SpanCountSettings {
  min_spans?: number;
  max_spans?: number;
}

export const spanCount: Compile = (settings) => {
  const [min, max] = readRange(settings, 'min_spans', 'max_spans');
  return { test: ({ spans }) => spans >= min && spans <= max };
};
