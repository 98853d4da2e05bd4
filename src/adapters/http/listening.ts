import { once } from 'node:events';
import { type AddressInfo, BlockList, isIP, isIPv6, type Server, type Socket } from 'node:net';
import { Server as TlsServer } from 'node:tls';
import { checkInteger, MAX_TIMER_MS } from '../../buffer/checks.js';
import { InvalidOptionError, messageOf, quote } from '../../errors.js';
import { callSafely } from '../call-safely.js';
import { requiresCredentials } from './credentials.js';
import { HTTP_DEFAULTS, type HttpHandlerOptions, resolveSettings, type Settings } from './options.js';
import { followRenewals, type KeyPair, readKeyPair, type TlsOptions } from './tls.js';

export interface ListenOptions {
  port?: number | undefined;
  /** Default `127.0.0.1`. An address beyond loopback needs a credential, or `allowUnauthenticated`. */
  host?: string | undefined;
  /** Takes spans from anyone who can reach `host`. */
  allowUnauthenticated?: boolean | undefined;
  /** Speaks TLS, and only that. The files are read again when they change. */
  tls?: TlsOptions | undefined;
  /** A sender is asked to connect anew after about this long, so that it finds new replicas. Default 60 000; 0 is never. */
  maxConnectionAgeMs?: number | undefined;
}

export interface ServerSettings extends Settings {
  host: string;
  port: number;
  keyPair: KeyPair | undefined;
  keepAliveMs: number;
  /** The age limit of one connection. They differ, so that senders who came together do not come back together. */
  drawConnectionAgeMs: () => number;
}

/** A server that listens. */
export interface Port {
  url: string;
  port: number;
  /** Stops listening, and resolves once the requests in progress are answered. */
  close: () => Promise<void>;
  /** Ends every connection now. */
  cutOff: () => void;
}

/** Checks a server's options without binding anything. */
export function resolveServerSettings(
  options: HttpHandlerOptions & ListenOptions & { keepAliveMs?: number | undefined },
): ServerSettings {
  const { host = HTTP_DEFAULTS.host, port = HTTP_DEFAULTS.port, keepAliveMs = HTTP_DEFAULTS.keepAliveMs } = options;
  const { maxConnectionAgeMs = HTTP_DEFAULTS.maxConnectionAgeMs } = options;
  const settings = resolveSettings(options);
  if (typeof host !== 'string' || host === '') throw new InvalidOptionError('host', 'must be an address or a name.');
  if (!isLoopback(host) && !requiresCredentials(settings) && options.allowUnauthenticated !== true) {
    const problem = `${quote(host)} is open to other machines. Set dsnKeys or bearerToken, or else allowUnauthenticated.`;
    throw new InvalidOptionError('host', problem);
  }
  const ageMs = checkInteger('maxConnectionAgeMs', maxConnectionAgeMs, 0, MAX_TIMER_MS) || Infinity;
  return {
    ...settings,
    host,
    port: checkInteger('port', port, 0, 65_535),
    keyPair: options.tls === undefined ? undefined : readKeyPair(options.tls),
    keepAliveMs: checkInteger('keepAliveMs', keepAliveMs, 1, MAX_TIMER_MS),
    drawConnectionAgeMs: () => ageMs * (1 - Math.random() / 5),
  };
}

export async function listen(
  server: Server,
  { host, port, keyPair }: ServerSettings,
  options: HttpHandlerOptions & ListenOptions,
): Promise<Omit<Port, 'close'>> {
  const report = (error: Error): void => callSafely(() => (options.onError ?? console.error)(error), console.error);
  const sockets = new Set<Socket>();
  server.on('connection', (socket: Socket) => sockets.add(socket.on('close', () => sockets.delete(socket))));
  try {
    await once(server.listen(port, host), 'listening');
  } catch (error) {
    throw cannotListen(host, port, error as NodeJS.ErrnoException);
  }
  // Running out of file descriptors fails one accept, and must not end the process.
  server.on('error', report);
  if (server instanceof TlsServer) {
    followRenewals(server, options.tls!, keyPair!, report);
    server.prependListener('tlsClientError', (error: Error & { reason?: string }, socket) => {
      // Only OpenSSL's errors have a reason. A probe that connects and hangs up was not refused.
      if (error.reason) refuseConnection(options, socket.remoteAddress, `TLS failed: ${error.reason}.`);
    });
  }
  const bound = server.address() as AddressInfo;
  return {
    url: `${keyPair ? 'https' : 'http'}://${isIPv6(bound.address) ? `[${bound.address}]` : bound.address}:${bound.port}`,
    port: bound.port,
    cutOff: () => sockets.forEach((socket) => socket.destroy()),
  };
}

/** Tells `onRefusal` of a connection that never got as far as a request. */
export function refuseConnection(
  { onRefusal }: HttpHandlerOptions,
  address: string | undefined,
  message: string,
): void {
  callSafely(() => onRefusal?.({ address, path: undefined, status: 400, message }), console.error);
}

export function isLoopback(host: string): boolean {
  if (!isIP(host)) return host.toLowerCase() === 'localhost';
  const loopback = new BlockList();
  loopback.addSubnet('127.0.0.0', 8);
  loopback.addAddress('::1', 'ipv6');
  return loopback.check(host, isIPv6(host) ? 'ipv6' : 'ipv4');
}

function cannotListen(host: string, port: number, error: NodeJS.ErrnoException): InvalidOptionError {
  if (error.code === 'EADDRINUSE') return new InvalidOptionError('port', `${port} is in use. Choose another.`);
  if (error.code === 'EACCES') return new InvalidOptionError('port', `${port} needs privileges. Choose another.`);
  return new InvalidOptionError('host', `${quote(host)} cannot be listened on: ${messageOf(error)}`);
}
