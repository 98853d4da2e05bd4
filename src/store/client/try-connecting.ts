import { connect } from 'node:net';
import { connect as connectTls, type ConnectionOptions } from 'node:tls';
import type { Address } from './url.js';

/** Resolves to the error that keeps a server from answering, or to nothing if it answers at all. */
export function tryConnecting(
  address: Address,
  tls: ConnectionOptions | undefined,
  timeoutMs: number,
  signal: AbortSignal,
): Promise<Error | undefined> {
  return new Promise((resolve) => {
    const socket = tls ? connectTls({ ...tls, ...address }) : connect(address);
    const end = (error?: Error): void => {
      signal.removeEventListener('abort', abandon);
      socket.destroy();
      resolve(error);
    };
    const abandon = (): void => end();
    signal.addEventListener('abort', abandon);
    const place = `${address.host}:${address.port}`;
    socket.setTimeout(timeoutMs, () => end(new Error(`${place} does not answer`)));
    socket.on('error', end).on('data', abandon);
    socket.on('close', () => end(new Error(`${place} closed the connection`)));
    // In TLS 1.3 a server's refusal of the client comes after the handshake.
    socket.write('PING\r\n');
  });
}
