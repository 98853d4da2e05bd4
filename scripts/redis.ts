import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import {
  findRedisServer,
  HOW_TO_GET_REDIS,
  startRedisServer,
  type RedisBinary,
  type RedisServer,
  type RedisServerOptions,
} from '../src/cli/redis-server.js';
import { messageOf } from '../src/errors.js';
import { unpackDebianProgram } from './debian.js';

export type { RedisServer };

export interface TestRedis {
  url: string;
  host: string;
  port: number;
  stop(): Promise<void>;
}

/** Starts a Redis of the caller's own: from REDIS_SERVER or the PATH, else in a container, else from the distribution's package. */
export async function startRedis({ args = [] }: { args?: string[] } = {}): Promise<TestRedis> {
  if (!findRedisServer() && (await dockerAnswers())) return startContainer(args);
  return startRedisProcess({ args });
}

/** Starts a Redis that can be killed and restarted, join a Cluster or read local files. It is never a container. */
export async function startRedisProcess(options: Omit<RedisServerOptions, 'binary'> = {}): Promise<RedisServer> {
  return startRedisServer({ ...options, binary: await redisBinary() });
}

let unpacked: Promise<RedisBinary> | undefined;

/** The server's program, for tests that put it on a child's PATH. */
export async function redisBinary(): Promise<RedisBinary> {
  return findRedisServer() ?? (unpacked ??= unpackRedis());
}

async function unpackRedis() {
  try {
    // Debian's redis-server is a link to a program in redis-tools.
    return await unpackDebianProgram('redis-server', { packages: ['redis-server', 'redis-tools'] });
  } catch (error) {
    throw new Error(
      `There is no redis-server or valkey-server on the PATH. ${HOW_TO_GET_REDIS}\n` +
        `Unpacking the distribution's package failed too: ${messageOf(error)}`,
      { cause: error },
    );
  }
}

/** Whether the `docker` command is there and has an engine behind it. */
export function dockerAnswers(): Promise<boolean> {
  return promisify(execFile)('docker', ['version', '--format', '{{.Server.Version}}'], { timeout: 10_000 }).then(
    () => true,
    () => false,
  );
}

async function startContainer(args: string[]): Promise<TestRedis> {
  const { GenericContainer, Wait } = await import('testcontainers');

  class LoopbackContainer extends GenericContainer {
    protected override async beforeContainerCreated() {
      this.hostConfig.PortBindings = { '6379/tcp': [{ HostIp: '127.0.0.1', HostPort: '0' }] };
    }
  }

  const container = await new LoopbackContainer('redis:7-alpine')
    .withCommand(['redis-server', '--save', '', ...args])
    .withExposedPorts(6379)
    .withWaitStrategy(Wait.forLogMessage('Ready to accept connections'))
    .start();
  const port = container.getMappedPort(6379);
  return { url: `redis://127.0.0.1:${port}`, host: '127.0.0.1', port, stop: async () => void (await container.stop()) };
}
