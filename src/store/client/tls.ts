import { isIP } from 'node:net';
import { checkServerIdentity, type ConnectionOptions } from 'node:tls';
import { InvalidOptionError, quote } from '../../errors.js';
import { readTlsFiles, type TlsAdvice } from '../../tls.js';
import type { RedisUrl } from './url.js';

/** Gives the settings of a connection to one host: a server, a Sentinel or a node of a Cluster. */
export type TlsFor = (host: string) => ConnectionOptions;

export const TLS_ADVICE: TlsAdvice = {
  untrusted: 'Name its CA with tlsCaFile in the URL, or --tls-ca.',
  needsCertificate: 'Put tlsCertFile and tlsKeyFile in the URL.',
  otherName: 'Use that name in the URL, or as its tlsServername.',
};

const FILES = { ca: 'tlsCaFile', cert: 'tlsCertFile', key: 'tlsKeyFile' };
const PARAMETERS = [...Object.values(FILES), 'tlsServername'];

/** The TLS that a URL asks for. Files are read now, so that a wrong one is refused at the start. */
export function tlsOf({ isTls, addresses, query }: RedisUrl): TlsFor | undefined {
  for (const name of query.keys()) {
    if (!/^tls[A-Z]/.test(name)) continue;
    if (!PARAMETERS.includes(name)) throw invalid(`has ${quote(name)}, which is not one of ${PARAMETERS.join(', ')}.`);
    if (!isTls) throw invalid(`has ${name}, which needs a rediss:// URL.`);
  }
  if (!isTls) return undefined;

  const given = (name: string): string | undefined => query.get(name) ?? undefined;
  const paths = { ca: given(FILES.ca), cert: given(FILES.cert), key: given(FILES.key) };
  if (!paths.cert !== !paths.key) throw invalid('must have both tlsCertFile and tlsKeyFile, or neither.');
  const files = readTlsFiles(paths, (file, problem) => invalid(`has a bad ${FILES[file]}: ${problem}`));

  return (host) => {
    // Sentinels and Cluster nodes often announce bare addresses, while the certificate names a host in the URL.
    const names = [given('tlsServername') ?? host, ...addresses.map((address) => address.host)];
    // Node sends no name by itself, and a provider's proxy may route by it.
    const servername = names.find((name) => name && !isIP(name));
    return {
      ...files,
      ...(servername && { servername }),
      checkServerIdentity(_, certificate) {
        const errors = names.map((name) => checkServerIdentity(name, certificate));
        return errors.every(Boolean) ? errors[0] : undefined;
      },
    };
  };
}

function invalid(problem: string): InvalidOptionError {
  return new InvalidOptionError('redis', problem);
}
