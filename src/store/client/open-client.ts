import { Cluster, Redis, type RedisOptions } from 'ioredis';
import type { TlsFor } from './tls.js';
import type { Address, RedisUrl } from './url.js';

/** The two steps of ioredis's Sentinel connector that know which host comes next. They are the same in 5 and 6. */
interface SentinelConnector {
  connectToSentinel(sentinel: Address, options?: RedisOptions): unknown;
  resolveMaster(sentinel: unknown): Promise<Address | null>;
}

/** Makes the client for a URL. It connects at its first call, and never gives up. */
export function openClient(
  text: string,
  { kind, addresses, username, password, path, query }: RedisUrl,
  tlsFor: TlsFor | undefined,
  connectTimeout: number,
): Redis | Cluster {
  const common = { connectTimeout, disconnectTimeout: 100 };
  const tls = tlsFor && { tls: tlsFor(addresses[0]!.host) };
  if (kind === 'single') return new Redis(text, { ...common, ...tls, lazyConnect: true, retryStrategy });

  if (kind === 'cluster') {
    const cluster = new Cluster(addresses, {
      lazyConnect: true,
      clusterRetryStrategy: retryStrategy,
      // ioredis would swap each name for its address, which no certificate names.
      ...(tls && { dnsLookup: (host, done) => done(null, host) }),
      redisOptions: { ...common, ...tls, username, password },
    });
    return tlsFor ? cluster.on('+node', ({ options }: Redis) => (options.tls = tlsFor(options.host!))) : cluster;
  }

  const [sentinelUsername, sentinelPassword] = [query.get('sentinelUsername'), query.get('sentinelPassword')];
  const client = new Redis({
    ...common,
    lazyConnect: true,
    retryStrategy,
    username,
    password,
    sentinels: [...addresses],
    name: path[0]!,
    db: Number(path[1] ?? 0),
    ...(sentinelUsername && { sentinelUsername }),
    ...(sentinelPassword && { sentinelPassword }),
    ...(tls && { tls: {}, sentinelTLS: tls.tls, enableTLSForSentinelMode: true }),
    // A silent Sentinel must leave time to ask the next.
    sentinelCommandTimeout: Math.max(connectTimeout / 4, 500),
    // After a planned failover the old primary takes writes for some seconds more, and then discards them.
    failoverDetector: true,
  });
  if (tlsFor) useTlsOfEachHost(client, tlsFor);
  return client;
}

/** ioredis's options have one server name for all the Sentinels, and one for whichever server is the primary. */
function useTlsOfEachHost(client: Redis, tlsFor: TlsFor): void {
  const { connector } = client as unknown as { connector: SentinelConnector };
  const connectToSentinel = connector.connectToSentinel.bind(connector);
  const resolveMaster = connector.resolveMaster.bind(connector);
  connector.connectToSentinel = (sentinel, options) =>
    connectToSentinel(sentinel, { ...options, tls: tlsFor(sentinel.host) });
  connector.resolveMaster = async (sentinel) => {
    const primary = await resolveMaster(sentinel);
    return primary && { ...tlsFor(primary.host), ...primary };
  };
}

function retryStrategy(attempt: number): number {
  return Math.min(50 * attempt, 900) + Math.floor(Math.random() * 100);
}
