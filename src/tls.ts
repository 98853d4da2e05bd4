// What TLS toward Redis and toward a back end have in common.
import { readFileSync } from 'node:fs';
import { createSecureContext } from 'node:tls';
import { messageOf, quote } from './errors.js';

/** One value for each of the CA, the certificate and its key. */
export type TlsFiles<T = string | undefined> = Record<'ca' | 'cert' | 'key', T>;

/** What to tell the user to do, for each usual failure of a handshake. */
export type TlsAdvice = Record<'untrusted' | 'needsCertificate' | 'otherName', string>;

/** Node's codes for a handshake that failed, and OpenSSL's for a certificate that is not trusted. */
const TLS_CODE = /^ERR_(TLS|SSL|OSSL)_|CERT|CRL|^UNABLE_TO_|^INVALID_(CA|PURPOSE)$|^PATH_LENGTH_EXCEEDED$/;
const UNTRUSTED_CODE = /SELF_SIGNED|^UNABLE_TO_(GET_ISSUER|VERIFY)/;
const UTF_16_MARKS: Readonly<Record<string, string>> = { fffe: 'utf-16le', feff: 'utf-16be' };

/** Reads a small text file as an editor saved it: in UTF-8 or UTF-16, and with any line ends. */
export function readTextFile(path: string, invalid: (problem: string) => Error): string {
  try {
    const bytes = readFileSync(path);
    return new TextDecoder(UTF_16_MARKS[bytes.toString('hex', 0, 2)]).decode(bytes).replace(/\r\n?/g, '\n');
  } catch (error) {
    throw invalid(`${quote(path)} cannot be read: ${(error as NodeJS.ErrnoException).code}.`);
  }
}

/** Reads PEM files, and checks that TLS can use them. `invalid` makes the error for the file at fault. */
export function readTlsFiles(paths: TlsFiles, invalid: (file: keyof TlsFiles, problem: string) => Error): TlsFiles {
  const read = (file: keyof TlsFiles, content: string): string | undefined => {
    const path = paths[file];
    if (path === undefined) return undefined;
    const text = readTextFile(path, (problem) => invalid(file, problem));
    if (text.includes(`-----END `) && text.includes(`${content.toUpperCase()}-----`)) return text;
    throw invalid(file, `${quote(path)} holds no ${content} in PEM form.`);
  };
  const files = { ca: read('ca', 'certificate'), cert: read('cert', 'certificate'), key: read('key', 'private key') };
  if (files.cert && !files.key) throw invalid('key', 'is missing. A certificate needs its key.');
  if (files.key && !files.cert) throw invalid('cert', 'is missing. A key needs its certificate.');
  try {
    if (files.cert) createSecureContext({ cert: files.cert, key: files.key });
  } catch (error) {
    throw invalid('key', `cannot be used with the certificate: ${messageOf(error)}`);
  }
  return files;
}

/** Says what went wrong with TLS, if this is an error of TLS. */
export function describeTlsFailure(error: unknown, advice: TlsAdvice): string | undefined {
  const { code = '', reason } = (error ?? {}) as { code?: string; reason?: string };
  if (!TLS_CODE.test(code)) return undefined;
  // OpenSSL's whole message is a line of its error stack.
  const problem = `TLS failed: ${code.startsWith('ERR_SSL_') ? reason : messageOf(error).trim()} (${code})`;
  if (UNTRUSTED_CODE.test(code)) return `${problem}. ${advice.untrusted}`;
  if (code.endsWith('CERTIFICATE_REQUIRED')) return `${problem}. ${advice.needsCertificate}`;
  if (code.endsWith('ALTNAME_INVALID')) return `${problem}. ${advice.otherName}`;
  return problem;
}
