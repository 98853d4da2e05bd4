import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { createServer, type AddressInfo } from 'node:net';
import { promisify } from 'node:util';
import { messageOf } from '../../src/errors.js';
import { unpackDebianProgram } from '../../scripts/debian.js';
import { dockerAnswers } from './redis.js';

/** A topic comes into being with this many partitions when it is first named. The mock broker has no other number. */
export const PARTITIONS = 4;

export interface TestKafka {
  /** `host:port`, on loopback. */
  broker: string;
  stop(): Promise<void>;
}

interface Kcat {
  path: string;
  env?: Record<string, string>;
}

/** How to start a broker on this machine, or why there is none. Under CI, having none is an error. */
export async function findKafka(cacheDir?: string): Promise<{ start(): Promise<TestKafka> } | { skipReason: string }> {
  if (await dockerAnswers()) return { start: startContainer };
  try {
    const kcat = await findKcat(cacheDir);
    return { start: () => startMockBroker(kcat) };
  } catch (error) {
    const skipReason =
      'There is no Kafka broker to test with: start Docker, or install kcat ("apt install kcat", "brew install kcat"). ' +
      `Unpacking the distribution's kcat failed: ${messageOf(error)}`;
    if (process.env.CI) throw new Error(skipReason, { cause: error });
    return { skipReason };
  }
}

/** Takes kcat from the PATH, else from the distribution's package. */
async function findKcat(cacheDir?: string): Promise<Kcat> {
  const check = async (kcat: Kcat) => {
    await promisify(execFile)(kcat.path, ['-V'], { env: { ...process.env, ...kcat.env } });
    return kcat;
  };
  return check({ path: 'kcat' }).catch(async () => check(await unpackDebianProgram('kcat', { cacheDir })));
}

/** librdkafka runs the broker inside kcat, which ends when its standard input closes: with this process at the latest. */
async function startMockBroker({ path, env }: Kcat): Promise<TestKafka> {
  // kcat insists on -b, and librdkafka replaces it with the mock's address.
  const args = ['-b', '127.0.0.1:1', '-P', '-t', 'unused', '-X', 'test.mock.num.brokers=1', '-d', 'mock'];
  const child = spawn(path, args, { env: { ...process.env, ...env }, stdio: ['pipe', 'ignore', 'pipe'] });
  const closed = new Promise((resolve) => child.once('close', resolve));

  const broker = await new Promise<string>((resolve, reject) => {
    let log = '';
    child.stderr.on('data', function read(chunk: Buffer) {
      log += chunk.toString();
      const address = /bootstrap\.servers=(\S+)\s/.exec(log)?.[1];
      if (!address) return;
      child.stderr.off('data', read).resume();
      resolve(address);
    });
    child.on('error', reject);
    void closed.then(() => reject(new Error(`kcat ended before its mock broker was ready:\n${log}`)));
  });

  async function stop() {
    child.kill('SIGKILL');
    await closed;
  }
  return { broker, stop };
}

async function startContainer(): Promise<TestKafka> {
  const { GenericContainer, Wait } = await import('testcontainers');
  // A broker tells clients its address, so the port has to be known before it starts.
  const port = await freePort();

  class LoopbackContainer extends GenericContainer {
    protected override async beforeContainerCreated() {
      this.hostConfig.PortBindings = { '9092/tcp': [{ HostIp: '127.0.0.1', HostPort: String(port) }] };
    }
  }

  const container = await new LoopbackContainer('apache/kafka:3.9.1')
    .withEnvironment({
      KAFKA_NODE_ID: '1',
      KAFKA_PROCESS_ROLES: 'broker,controller',
      KAFKA_LISTENERS: 'CLIENT://:9092,CONTROLLER://:9093,INTERNAL://:9094',
      KAFKA_ADVERTISED_LISTENERS: `CLIENT://127.0.0.1:${port},INTERNAL://localhost:9094`,
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: 'CLIENT:PLAINTEXT,CONTROLLER:PLAINTEXT,INTERNAL:PLAINTEXT',
      KAFKA_INTER_BROKER_LISTENER_NAME: 'INTERNAL',
      KAFKA_CONTROLLER_LISTENER_NAMES: 'CONTROLLER',
      KAFKA_CONTROLLER_QUORUM_VOTERS: '1@localhost:9093',
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: '1',
      KAFKA_NUM_PARTITIONS: String(PARTITIONS),
      KAFKA_GROUP_MIN_SESSION_TIMEOUT_MS: '1000',
      // The tests write messages with timestamps far in the past.
      KAFKA_LOG_RETENTION_MS: '-1',
    })
    .withExposedPorts(9092)
    .withWaitStrategy(Wait.forLogMessage('Kafka Server started'))
    .start();
  return { broker: `127.0.0.1:${port}`, stop: async () => void (await container.stop()) };
}

async function freePort() {
  const server = createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}
