// No message here repeats a header. It is named by its place, because a secret that is pasted wrongly ends up in the name.
import { validateHeaderName, validateHeaderValue } from 'node:http';
import { InvalidOptionError, quote } from '../../errors.js';
import { readTextFile } from '../../tls.js';

export type Headers = Readonly<Record<string, string>>;
export type Protocol = 'http' | 'grpc';

const OWN_HEADERS: Record<Protocol, RegExp> = {
  http: /^(content-(type|length|encoding)|(transfer|accept)-encoding)$/,
  grpc: /^(content-(type|length|encoding)|transfer-encoding|grpc-.*|te|(proxy-)?connection|keep-alive|upgrade|http2-settings)$/,
};

/** Returns the headers with their names in lower case. */
export function checkHeaders(headers: Headers, protocol: Protocol): Headers {
  if (typeof headers !== 'object' || Symbol.iterator in headers) {
    throw new InvalidOptionError('headers', 'must be a plain object that maps names to values.');
  }
  const entries = Object.entries(headers).map(([name, value], index): [string, string] => {
    const problem = problemOf(name, value, protocol);
    if (problem) throw new InvalidOptionError('headers', `${problem}, in header ${index + 1}.`);
    return [name.toLowerCase(), value];
  });
  return Object.fromEntries(entries);
}

/** Reads `name=value` or `name: value`. A bare credential in base64 can look like the first, but for its padding. */
export function splitHeader(text: string): [name: string, value: string] | undefined {
  const [, name, value = ''] = /^\s*([^\s=:]+)\s*[=:](.*)$/s.exec(text) ?? [];
  return name && /[^\s=]/.test(value) ? [name.toLowerCase(), value.trim()] : undefined;
}

/** Reads a header from each line, but for empty lines and comments. */
export function readHeadersFile(path: string, protocol: Protocol): Headers {
  const invalid = (problem: string): Error => new InvalidOptionError('headersFile', problem);
  const headers = new Map<string, string>();
  for (const [index, line] of readTextFile(path, invalid).split('\n').entries()) {
    if (/^\s*(#|$)/.test(line)) continue;
    const refuse = (problem: string): Error => invalid(`${quote(path)} ${problem}, in line ${index + 1}.`);
    const [name, written] = splitHeader(line) ?? [];
    if (!name || !written) throw refuse('needs a name and its value, as in x-key=a1b2');
    const value = /^(["'])(.*?)\1\s*(#.*)?$/.exec(written)?.[2] ?? written.replace(/\s+#.*/, '');
    // Node would send a no-break space or an accent in Latin-1, which no back end expects.
    if (/[^\t -~]/.test(name + value)) throw refuse('has a character that is not printable ASCII');
    const problem = headers.has(name) ? 'has a header for the second time' : problemOf(name, value, protocol);
    if (problem) throw refuse(problem);
    headers.set(name, value);
  }
  // It is so for a moment while it is written again.
  if (headers.size === 0) throw invalid(`${quote(path)} holds no header.`);
  return Object.fromEntries(headers);
}

function problemOf(name: string, value: string, protocol: Protocol): string | undefined {
  if (!isHeader(name, value)) return 'has a name or a value that HTTP does not allow';
  return OWN_HEADERS[protocol].test(name.toLowerCase()) ? `cannot set ${name.toLowerCase()}` : undefined;
}

function isHeader(name: string, value: string): boolean {
  try {
    validateHeaderName(name);
    validateHeaderValue(name, value);
    return typeof value === 'string';
  } catch {
    return false;
  }
}
