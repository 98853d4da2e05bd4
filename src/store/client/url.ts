import { InvalidOptionError, quote } from '../../errors.js';

export interface Address {
  host: string;
  port: number;
}

/** What a Redis URL says. A socket's path is a single server without addresses. */
export interface RedisUrl {
  kind: 'single' | 'sentinel' | 'cluster';
  isTls: boolean;
  /** The server, the Sentinels, or some nodes of the Cluster. */
  addresses: Address[];
  username: string;
  password: string;
  /** The steps of the path: a database, after a Sentinel group's name. */
  path: string[];
  query: URLSearchParams;
}

const PARTS = /^redis(s?)(?:\+(sentinel|cluster))?:\/\/([^/?#]*@)?([^/?#]*)(.*)$/s;
const FORMS = 'must be a redis://, rediss://, redis+sentinel:// or redis+cluster:// URL, or the path of a socket.';

/** No message repeats the URL, which may hold a password. */
export function parseRedisUrl(text: string): RedisUrl {
  if (text.startsWith('/')) {
    const query = new URLSearchParams();
    return { kind: 'single', isTls: false, addresses: [], username: '', password: '', path: [], query };
  }
  const url = split(text);
  if (!url) throw new InvalidOptionError('redis', FORMS);
  if (url.kind === 'sentinel') checkSentinelUrl(url);
  else checkDatabase(url);
  return url;
}

function split(text: string): RedisUrl | undefined {
  const [, secure, topology, credentials = '', hosts, rest] = PARTS.exec(text) ?? [];
  if (hosts === undefined) return undefined;
  const kind = (topology ?? 'single') as RedisUrl['kind'];
  try {
    decodeURIComponent(text);
    const urls = (topology ? hosts.split(',') : [hosts]).map((host) => new URL(`redis://${credentials}${host}${rest}`));
    if (topology && urls.some(({ hostname }) => hostname === '')) return undefined;
    const { username, password, pathname, searchParams } = urls[0]!;
    return {
      kind,
      isTls: secure === 's',
      addresses: urls.map(({ hostname, port }) => ({
        host: hostname.replace(/^\[|\]$/g, ''),
        port: Number(port || (kind === 'sentinel' ? 26379 : 6379)),
      })),
      username: decodeURIComponent(username),
      password: decodeURIComponent(password),
      path: pathname.split('/').filter(Boolean).map(decodeURIComponent),
      query: searchParams,
    };
  } catch {
    return undefined;
  }
}

function checkSentinelUrl({ path: [group, database = '0', ...more], query }: RedisUrl): void {
  if (group === undefined || !/^\d+$/.test(database) || more.length > 0) {
    throw new InvalidOptionError('redis', "must name the Sentinels' group: redis+sentinel://HOST:PORT/GROUP[/DB].");
  }
  const unknown = [...query.keys()].find((name) => !/^(tls[A-Z].*|sentinelUsername|sentinelPassword)$/.test(name));
  if (unknown !== undefined) throw new InvalidOptionError('redis', `has the unknown parameter ${quote(unknown)}.`);
}

/** ioredis would read anything else as database 0. */
function checkDatabase({ kind, path, query }: RedisUrl): void {
  const given = [path.join('/'), ...query.getAll('db')];
  if (kind === 'cluster' && !given.every((database) => /^0*$/.test(database))) {
    throw new InvalidOptionError('redis', 'names a database, but a Cluster is used in database 0. Leave it out.');
  }
  if (!given.every((database) => /^\d*$/.test(database))) {
    throw new InvalidOptionError('redis', 'must give its database as a number: redis://HOST:PORT/DB.');
  }
}
