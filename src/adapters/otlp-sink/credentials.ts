import { InvalidOptionError } from '../../errors.js';
import { readTlsFiles, type TlsFiles } from '../../tls.js';
import { type Headers, readHeadersFile } from './headers.js';
import type { SinkSettings } from './options.js';

/** What the sink shows to the back end, and whom it trusts. */
export interface Credentials {
  headers: Headers;
  tls: TlsFiles;
}

/** Reads the files that the settings name, as they are now. */
export function readCredentials(settings: SinkSettings): Credentials {
  const { url, protocol, headers, headersFile, caFile, certFile, keyFile } = settings;
  const login = decodeURIComponent(`${url.username}:${url.password}`);
  return {
    headers: {
      ...(login !== ':' && { authorization: `Basic ${Buffer.from(login).toString('base64')}` }),
      ...headers,
      ...(headersFile !== undefined && readHeadersFile(headersFile, protocol)),
    },
    tls: readTlsFiles(
      { ca: caFile, cert: certFile, key: keyFile },
      (file, problem) => new InvalidOptionError(`${file}File`, problem),
    ),
  };
}

/** Blanks each header's value, whole and in its words, and what may be a secret in the URL. */
export function censor(text: string, url: URL, headers: Headers): string {
  const values = [...Object.values(headers), ...url.searchParams.values()];
  const logins = values.map((value) => Buffer.from(/^Basic +(\S+)/i.exec(value)?.[1] ?? '', 'base64').toString());
  const words = [...values, ...logins].flatMap((value) => value.split(/[\s,;:="]+/)).filter(({ length }) => length > 3);
  const keysInPath = url.pathname.split('/').filter(({ length }) => length >= 16);
  const longestFirst = [...values, ...words, ...keysInPath].filter(Boolean).sort((a, b) => b.length - a.length);
  return longestFirst.reduce((rest, secret) => rest.replaceAll(secret, '***'), text);
}
