import type { Server } from 'node:tls';
import { checkObject } from '../../buffer/checks.js';
import { InvalidOptionError, messageOf } from '../../errors.js';
import { readTlsFiles } from '../../tls.js';

export interface TlsOptions {
  /** The server's certificate, followed by any intermediate ones, as PEM. */
  certFile: string;
  /** Its private key, as PEM and without a passphrase. */
  keyFile: string;
}

export interface KeyPair {
  cert: string;
  key: string;
}

const LOOK_AGAIN_MS = 5000;

/** Reads both files, and checks that they belong together. */
export function readKeyPair(files: TlsOptions): KeyPair {
  checkObject('tls', files);
  const invalid = (file: string, problem: string): Error => new InvalidOptionError(`tls.${file}File`, problem);
  const { cert, key } = readTlsFiles({ ca: undefined, cert: files.certFile, key: files.keyFile }, invalid);
  if (!cert || !key) throw invalid('cert', 'is missing. TLS needs a certificate and its key.');
  return { cert, key };
}

/** Gives new connections a renewed certificate. While the files are unusable, the one before stays. */
export function followRenewals(
  server: Server,
  files: TlsOptions,
  first: KeyPair,
  report: (error: Error) => void,
): void {
  let current = first;
  const timer = setInterval(() => {
    try {
      const pair = readKeyPair(files);
      if (pair.cert !== current.cert) server.setSecureContext((current = pair));
    } catch (error) {
      report(new Error(`The TLS certificate was not renewed: ${messageOf(error)}`));
    }
  }, LOOK_AGAIN_MS).unref();
  server.on('close', () => clearInterval(timer));
}
