import { parseTraceState } from '../ottl/trace-state.js';
import { type Compile, readValues, spanRule } from './policy.js';

/** Some span's W3C `tracestate` has one of these values under `key`. */
export interface TraceStateSettings {
  key: string;
  values: readonly string[];
}

export const traceState: Compile = (settings, { notes }) => {
  const key = settings.only('key', 'values').text('key');
  const values = readValues(settings, 'values');
  return spanRule(notes, ['tracestate', key, values], ({ traceState }) => {
    const value = traceState.includes(key) ? parseTraceState(traceState)?.get(key) : undefined;
    return value !== undefined && values.includes(value);
  });
};
