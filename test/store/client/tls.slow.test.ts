import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { type AddressInfo, connect } from 'node:net';
import { pipeline } from 'node:stream';
import { createServer } from 'node:tls';
import { fileURLToPath } from 'node:url';
import { inspect } from 'node:util';
import { Cluster } from 'ioredis';
import { describe, expect, it, onTestFinished } from 'vitest';
import { runCli } from '../../cli/support.js';
import { parseInfo, send, until } from '../../support/redis-admin.js';
import { expectRoundTrip, open, owning, started } from '../../support/redis-rig.js';
import { makeCertificate, startTlsRedis, type Certificate } from '../../support/redis-tls.js';
import { startRedisProcess } from '../../../scripts/redis.js';

/** One node with every slot, which announces its address and not the name on its certificate. */
async function startTlsCluster(certificate: Certificate, args: string[] = []) {
  const settings = ['--cluster-enabled', 'yes', '--tls-cluster', 'yes', '--cluster-announce-ip', '127.0.0.1'];
  const { server, tlsPort } = await startTlsRedis(certificate, [...settings, ...args]);
  await send(server, 'CLUSTER', 'ADDSLOTS', ...Array(16_384).keys());
  const isUp = () =>
    until('it serves', async () => parseInfo(await send(server, 'CLUSTER', 'INFO')).cluster_state === 'ok');
  return { server, tlsPort, isUp };
}

const KINDS = {
  async 'one server'(certificate: Certificate, args: string[] = []) {
    const { server, tlsPort } = await startTlsRedis(certificate, args);
    return {
      url: `rediss://localhost:${tlsPort}`,
      plainUrl: `rediss://localhost:${server.port}`,
      isUp: async () => {},
    };
  },
  async 'a Cluster'(certificate: Certificate, args: string[] = []) {
    const { server, tlsPort, isUp } = await startTlsCluster(certificate, args);
    return {
      url: `rediss+cluster://localhost:${tlsPort}`,
      plainUrl: `rediss+cluster://localhost:${server.port}`,
      isUp,
    };
  },
  async Sentinel(certificate: Certificate, args: string[] = []) {
    const primary = await startTlsRedis(certificate, args);
    const config = `sentinel monitor g 127.0.0.1 ${primary.tlsPort} 1`;
    const { server, tlsPort } = await startTlsRedis(
      certificate,
      [...args, '--tls-replication', 'yes', '--sentinel'],
      config,
    );
    const at = (port: number) => `rediss+sentinel://localhost:${port}/g`;
    return { url: at(tlsPort), plainUrl: at(server.port), isUp: async () => {} };
  },
};

const withQuery = (url: string, query: Record<string, string>) => `${url}?${new URLSearchParams(query)}`;

describe.each(Object.entries(KINDS))('TLS to %s', (_, start) => {
  it('works by the name on the certificate, and names a CA that is not trusted', async () => {
    const certificate = makeCertificate();
    const { url, isUp } = await start(certificate);
    await expect(open(url).ping()).rejects.toThrow(/TLS failed: self.signed certificate.*tlsCaFile/);
    await isUp();
    await expectRoundTrip(open(withQuery(url, { tlsCaFile: certificate.cert })));
  });

  it("refuses another host's certificate, and names a client's that is missing", async () => {
    const { cert, key } = makeCertificate('redis.test');
    const { url, isUp } = await start({ cert, key }, ['--tls-auth-clients', 'yes']);
    const mutual = { tlsCaFile: cert, tlsCertFile: cert, tlsKeyFile: key };
    await expect(open(withQuery(url, mutual)).ping()).rejects.toThrow(/TLS failed: .*redis\.test.*tlsServername/);
    const anonymous = open(withQuery(url, { tlsCaFile: cert, tlsServername: 'redis.test' }));
    await expect(anonymous.ping()).rejects.toThrow(/TLS failed: .*tlsCertFile/);
    await isUp();
    await expectRoundTrip(open(withQuery(url, { ...mutual, tlsServername: 'redis.test' })));
  });

  it('says so when only one side speaks it', async () => {
    const { url, plainUrl } = await start(makeCertificate());
    const fails = (target: string, message: RegExp) => {
      const buffer = open(target, { commandTimeoutMs: 1000 });
      return expect.poll(() => buffer.ping().catch(String), { timeout: 20_000 }).toMatch(message);
    };
    await Promise.all([fails(url.replace('rediss', 'redis'), /needs TLS, use rediss:/), fails(plainUrl, /TLS/)]);
  });
});

describe('the server name', () => {
  /** A proxy that ends TLS before a plain server, as a provider's does, and notes the name of each connection. */
  async function startFront({ cert, key }: Certificate, port: () => number) {
    const names = new Set<unknown>();
    const front = createServer({ cert: readFileSync(cert), key: readFileSync(key) }, (socket) => {
      names.add((socket as { servername?: unknown }).servername);
      pipeline(socket, connect(port(), '127.0.0.1'), socket, () => {});
    });
    await once(front.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void front.close());
    return { names, port: (front.address() as AddressInfo).port };
  }

  // A node that is announced by its address gets the URL's name, and one that is announced by its name gets that.
  const HOSTS = [
    ['localhost', '127.0.0.1'],
    ['127.0.0.1', 'localhost'],
  ];

  it.each(HOSTS)('goes to a Sentinel at %s and its primary at %s', async (inUrl, announced) => {
    const certificate = makeCertificate('localhost', '127.0.0.1');
    const primary = await started(startRedisProcess());
    const primaryFront = await startFront(certificate, () => primary.port);
    const byName = 'sentinel resolve-hostnames yes\nsentinel announce-hostnames yes';
    const config = `${byName}\nsentinel monitor g ${announced} ${primaryFront.port} 1`;
    const sentinel = await started(startRedisProcess({ args: ['--sentinel'], config }));
    const front = await startFront(certificate, () => sentinel.port);

    const url = `rediss+sentinel://${inUrl}:${front.port}/g`;
    await expectRoundTrip(open(withQuery(url, { tlsCaFile: certificate.cert })));

    expect([[...front.names], [...primaryFront.names]]).toEqual([[inUrl === 'localhost' && inUrl], ['localhost']]);
  });

  it.for(HOSTS)('goes to a Cluster at %s and its node at %s', async ([inUrl, announced], { skip }) => {
    const certificate = makeCertificate('localhost', '127.0.0.1');
    const toNode = () => startFront(certificate, () => node.port);
    const [front, nodeFront] = [await toNode(), await toNode()];
    const announce = ['--cluster-announce-ip', '127.0.0.1', '--cluster-announce-port', `${nodeFront.port}`];
    const { server: node } = await startTlsRedis(certificate, ['--cluster-enabled', 'yes', ...announce]);
    if (announced === 'localhost') {
      const settings = ['cluster-announce-hostname', announced, 'cluster-preferred-endpoint-type', 'hostname'];
      await send(node, 'CONFIG', 'SET', ...settings).catch(() => skip('Redis 6 announces no names'));
    }
    await send(node, 'CLUSTER', 'ADDSLOTS', ...Array(16_384).keys());
    await until('it serves', async () => parseInfo(await send(node, 'CLUSTER', 'INFO')).cluster_state === 'ok');

    await expectRoundTrip(open(withQuery(`rediss+cluster://${inUrl}:${front.port}`, { tlsCaFile: certificate.cert })));

    expect([[...front.names], [...nodeFront.names]]).toEqual([[inUrl === 'localhost' && inUrl], ['localhost']]);
  });
});

describe('a Cluster whose certificate names its host', () => {
  it('is reached from the command line', async () => {
    const certificate = makeCertificate();
    const { tlsPort, isUp } = await startTlsCluster(certificate);
    await isUp();
    const args = ['stats', '--json', '--cluster', '--redis', `rediss://localhost:${tlsPort}`];
    const [byFlag, byNode, untrusted] = await Promise.all([
      runCli([...args, '--tls-ca', certificate.cert]),
      runCli(args, { env: { NODE_EXTRA_CA_CERTS: certificate.cert } }),
      runCli(args),
    ]);
    expect([byNode, byFlag]).toMatchObject(
      Array(2).fill({ status: 0, stdout: expect.stringContaining('"accepted":0') }),
    );
    expect(untrusted).toMatchObject({ status: 1, stderr: expect.stringMatching(/TLS failed.*--tls-ca/) });
  });

  it("tells the caller's own client what it needs, and works with that", async () => {
    const certificate = makeCertificate();
    const { tlsPort, isUp } = await startTlsCluster(certificate);
    const connect = (tls: object) =>
      owning(
        new Cluster([{ host: 'localhost', port: tlsPort }], {
          redisOptions: { tls: { ca: readFileSync(certificate.cert), ...tls } },
        }),
      );
    await isUp();
    await expect(open(connect({}), { commandTimeoutMs: 300 }).ping()).rejects.toThrow(/dnsLookup.*tls\.servername/);
    await expectRoundTrip(open(connect({ servername: 'localhost' })));
  });
});

it('refuses TLS files that cannot be used, before it connects', () => {
  const [{ cert, key }, other] = [makeCertificate(), makeCertificate()];
  const cases: [Record<string, string>, RegExp][] = [
    [{ tlsCaFile: `${cert}.gone` }, /tlsCaFile.*ENOENT/],
    [{ tlsCaFile: fileURLToPath(new URL('../../../package.json', import.meta.url)) }, /no certificate in PEM form/],
    [{ tlsCaFile: key }, /no certificate/],
    [{ tlsCertFile: cert }, /both tlsCertFile and tlsKeyFile/],
    [{ tlsCertFile: cert, tlsKeyFile: other.key }, /cannot be used/],
    [{ tlsCa: cert }, /"tlsCa", which is not one of tlsCaFile/],
  ];
  for (const [query, message] of cases) expect(() => open(withQuery('rediss://localhost', query))).toThrow(message);
  expect(() => open(withQuery('redis://:hunter2@localhost', { tlsCaFile: cert }))).toThrow(
    expect.toSatisfy((error) => /needs a rediss:/.test(String(error)) && !inspect(error).includes('hunter2')),
  );
});
