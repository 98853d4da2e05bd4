// A client that the caller passed in is the caller's to configure. These say which ioredis option it lacks.
import type { Cluster, Redis, RedisOptions } from 'ioredis';

export function nodeOptionsOf(client: Redis | Cluster): RedisOptions {
  return (client.isCluster ? (client as Cluster).options.redisOptions : (client as Redis).options) ?? {};
}

export function adviceOnReplica(client: Redis | Cluster): string {
  if (client.isCluster || nodeOptionsOf(client).reconnectOnError) return '';
  return " To follow a failover, give the ioredis client reconnectOnError: (error) => error.message.includes('READONLY').";
}

export function adviceOnTimeout(client: Redis | Cluster): string {
  const { tls, socketTimeout } = nodeOptionsOf(client);
  if (client.status === 'ready') {
    if (socketTimeout !== undefined) return '';
    const where = client.isCluster ? ' in its redisOptions' : '';
    return `. To leave a host that went silent, give the ioredis client a socketTimeout${where}.`;
  }
  if (!client.isCluster || !tls) return '';
  return (
    '. Over TLS, an ioredis Cluster needs dnsLookup: (host, done) => done(null, host), ' +
    'or else the name on the certificate as redisOptions.tls.servername.'
  );
}
