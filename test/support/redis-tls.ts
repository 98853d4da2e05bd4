import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer, type AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { startRedisProcess } from '../../scripts/redis.js';

export type Certificate = ReturnType<typeof makeCertificate>;

/** A certificate that is its own CA, for as long as the test runs. It names a host, and an address only if given one. */
export function makeCertificate(host = 'localhost', address?: string) {
  const folder = mkdtempSync(join(tmpdir(), 'spans tls&'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const [cert, key] = [join(folder, 'cert.pem'), join(folder, 'key.pem')];
  const subject = ['-subj', `/CN=${host}`, '-addext', `subjectAltName=DNS:${host}${address ? `,IP:${address}` : ''}`];
  const newKey = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:prime256v1', '-nodes', '-keyout', key];
  execFileSync('openssl', ['req', '-x509', ...newKey, '-out', cert, ...subject], { stdio: 'ignore' });
  return { cert, key };
}

/** Starts a Redis for the running test. It speaks TLS on `tlsPort`, and its own port stays plain. */
export async function startTlsRedis({ cert, key }: Certificate, args: string[] = [], config = '') {
  const tlsPort = await freePort();
  const files = ['--tls-cert-file', cert, '--tls-key-file', key, '--tls-ca-cert-file', cert];
  const server = await startRedisProcess({
    args: ['--tls-port', `${tlsPort}`, ...files, '--tls-auth-clients', 'no', ...args],
    config,
  });
  onTestFinished(() => server.stop());
  return { server, tlsPort };
}

/** Below the ports of outgoing connections, and low enough for a Cluster's bus, which is 10,000 higher. */
async function freePort(): Promise<number> {
  const listener = createServer().listen(2000 + Math.floor(Math.random() * 7000), '127.0.0.1');
  try {
    await once(listener, 'listening');
  } catch {
    return freePort();
  }
  const { port } = listener.address() as AddressInfo;
  await once(listener.close(), 'close');
  return port;
}
