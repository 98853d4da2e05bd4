import { type Compile, spanRule } from './policy.js';

/** Some span's W3C `tracestate` has one of these values under `key`. */
export interface TraceStateSettings {
  key: string;
  values: readonly string[];
}

export const traceState: Compile = (settings, { notes }) => {
  const key = settings.only('key', 'values').text('key');
  const members = new Set(settings.texts('values').flatMap((value) => (value === '' ? [] : `${key}=${value}`)));
  const hasMember = (state: string): boolean => state.split(',').some((member) => members.has(member.trim()));
  return spanRule(notes, ['tracestate', ...members], (span) => hasMember(span.traceState));
};
