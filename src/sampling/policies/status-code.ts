import { quote } from '../../errors.js';
import { STATUS_CODES } from '../../formats/otlp/schema.js';
import { SettingError } from '../config/fields.js';
import { type Compile, readValues, spanRule } from './policy.js';

const CODES = ['OK', 'ERROR', 'UNSET'];

/** Some span has one of these statuses. */
export interface StatusCodeSettings {
  status_codes: readonly ('OK' | 'ERROR' | 'UNSET')[];
}

export const statusCode: Compile = (settings, { notes }) => {
  const codes = readValues(settings.only('status_codes'), 'status_codes');
  if (codes.length === 0) throw settings.error('status_codes', 'cannot be empty.');
  const unknown = codes.findIndex((code) => !CODES.includes(code));
  if (unknown !== -1) {
    const problem = `must be OK, ERROR or UNSET, but is ${quote(codes[unknown]!)}.`;
    throw new SettingError([...settings.path, 'status_codes', unknown], problem);
  }
  const wanted = STATUS_CODES.map((code) => codes.includes(code.toUpperCase()));
  return spanRule(notes, ['status', wanted], ({ statusCode }) => wanted[statusCode] === true);
};
