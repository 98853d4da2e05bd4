// Starts Apache Kafka: from the jars in KAFKA_LIBS, or else in a container.
import { execFile, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { createServer, type AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { Kafka, logLevel } from 'kafkajs';
import { until } from './redis-admin.js';
import { dockerAnswers } from './redis.js';

/** What a test needs in order to kill a broker. */
export const NO_JARS =
  !process.env.KAFKA_LIBS && "This needs Apache Kafka's jars: set KAFKA_LIBS to the libs folder of a release.";

/** A broker lives for a minute or two, so it is worth more that it starts quickly than that it runs quickly. */
const QUICK_START = ['-XX:TieredStopAtLevel=1', '-XX:+UseSerialGC', '-Xms128m', '-Xmx512m'];
/** Kills the broker when standard input closes, which it does with this process at the latest. */
const TETHER = 'exec 3<&0; "$@" & broker=$!; (read _ <&3; kill -9 $broker) >/dev/null 2>&1 & wait $broker';

const SETTINGS = {
  'auto.create.topics.enable': false,
  'offsets.topic.num.partitions': 1,
  'transaction.state.log.num.partitions': 1,
  'transaction.state.log.min.isr': 1,
  'group.initial.rebalance.delay.ms': 0,
  'group.min.session.timeout.ms': 1000,
  // The tests write messages with timestamps far from the present.
  'log.retention.ms': -1,
  'log.message.timestamp.after.max.ms': Number.MAX_SAFE_INTEGER,
  'log.cleaner.dedupe.buffer.size': 2_000_000,
};

export interface TestKafka {
  /** Each as `host:port`, on loopback. */
  brokers: string[];
  stop(): Promise<void>;
}

export interface KafkaCluster extends TestKafka {
  /** With SIGKILL. */
  kill(broker: number): Promise<void>;
  /** Resolves once that broker answers again. */
  restart(broker: number): Promise<void>;
}

/** Why this machine can start no broker, or false. */
export async function whyNoKafka(): Promise<string | false> {
  return NO_JARS && !(await dockerAnswers()) && `${NO_JARS} A running Docker engine will also do.`;
}

export function startKafka(): Promise<TestKafka> {
  return NO_JARS ? startContainer() : startKafkaCluster(1);
}

/** Each broker is a controller too. */
export async function startKafkaCluster(size: number, jvmFlags = QUICK_START): Promise<KafkaCluster> {
  const folder = await mkdtemp(join(tmpdir(), 'spans-buffer-kafka-'));
  const ports = await freePorts(2 * size);
  const brokers = ports.slice(0, size).map((port) => `127.0.0.1:${port}`);
  const controllers = ports.slice(size).map((port) => `127.0.0.1:${port}`);
  const java = (...args: string[]) => [...jvmFlags, '-cp', join(process.env.KAFKA_LIBS!, '*'), ...args];
  const fileOf = (id: number) => join(folder, `${id}.properties`);
  const clusterId = `A${randomBytes(16).toString('base64url').slice(1)}`;
  const killers = new Map<number, () => Promise<unknown>>();

  async function format(id: number) {
    const settings = {
      ...SETTINGS,
      'node.id': id,
      'process.roles': 'broker,controller',
      listeners: `PLAINTEXT://${brokers[id]},CONTROLLER://${controllers[id]}`,
      'controller.listener.names': 'CONTROLLER',
      'controller.quorum.voters': controllers.map((address, voter) => `${voter}@${address}`).join(),
      'log.dirs': join(folder, String(id)),
      'default.replication.factor': size,
      'min.insync.replicas': Math.min(size, 2),
      'offsets.topic.replication.factor': size,
      'transaction.state.log.replication.factor': size,
      // How soon a killed broker is missed, and may register again.
      'broker.heartbeat.interval.ms': 500,
      'broker.session.timeout.ms': size === 1 ? 9000 : 5000,
    };
    const lines = Object.entries(settings).map(([name, value]) => `${name}=${value}\n`);
    await writeFile(fileOf(id), lines.join(''));
    await promisify(execFile)('java', java('kafka.tools.StorageTool', 'format', '-t', clusterId, '-c', fileOf(id)));
  }

  async function restart(id: number) {
    const child = spawn('sh', ['-c', TETHER, 'sh', 'java', ...java('kafka.Kafka', fileOf(id))]);
    let log = '';
    for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (log = (log + text).slice(-4000)));
    const exited = once(child, 'exit');
    killers.set(id, () => (child.stdin.destroy(), exited));
    const isUp = async () => child.exitCode !== null || (await answers(brokers[id]!, id));
    await until(`broker ${id} answers`, isUp, 180_000);
    if (child.exitCode !== null) throw new Error(`Kafka ended as it started:\n${log}`);
  }

  const kill = async (id: number) => void (await killers.get(id)?.());
  async function stop() {
    await Promise.all([...killers.keys()].map(kill));
    await rm(folder, { recursive: true, force: true });
  }

  try {
    await Promise.all(brokers.map((_, id) => format(id)));
    await Promise.all(brokers.map((_, id) => restart(id)));
  } catch (error) {
    await stop();
    throw error;
  }
  return { brokers, kill, restart, stop };
}

async function answers(broker: string, id: number) {
  const admin = new Kafka({ brokers: [broker], logLevel: logLevel.NOTHING, retry: { retries: 1 } }).admin();
  try {
    await admin.connect();
    if (!(await admin.describeCluster()).brokers.some(({ nodeId }) => nodeId === id)) return false;
    // The first request about any group makes the cluster set up its coordinator.
    return Boolean(await admin.fetchOffsets({ groupId: 'first' }));
  } finally {
    await admin.disconnect();
  }
}

async function startContainer(): Promise<TestKafka> {
  const { GenericContainer, Wait } = await import('testcontainers');
  // A broker tells clients its address, so the port has to be known before it starts.
  const [port] = await freePorts(1);

  class LoopbackContainer extends GenericContainer {
    protected override async beforeContainerCreated() {
      this.hostConfig.PortBindings = { '9092/tcp': [{ HostIp: '127.0.0.1', HostPort: String(port) }] };
    }
  }

  const settings = {
    ...SETTINGS,
    'node.id': 1,
    'process.roles': 'broker,controller',
    listeners: 'CLIENT://:9092,CONTROLLER://:9093,INTERNAL://:9094',
    'advertised.listeners': `CLIENT://127.0.0.1:${port},INTERNAL://localhost:9094`,
    'listener.security.protocol.map': 'CLIENT:PLAINTEXT,CONTROLLER:PLAINTEXT,INTERNAL:PLAINTEXT',
    'inter.broker.listener.name': 'INTERNAL',
    'controller.listener.names': 'CONTROLLER',
    'controller.quorum.voters': '1@localhost:9093',
    'offsets.topic.replication.factor': 1,
    'transaction.state.log.replication.factor': 1,
  };
  const variableOf = (name: string) => `KAFKA_${name.replaceAll('.', '_').toUpperCase()}`;
  const container = await new LoopbackContainer('apache/kafka:3.9.1')
    .withEnvironment(
      Object.fromEntries(Object.entries(settings).map(([name, value]) => [variableOf(name), `${value}`])),
    )
    .withExposedPorts(9092)
    .withWaitStrategy(Wait.forLogMessage('Kafka Server started'))
    .start();
  return { brokers: [`127.0.0.1:${port}`], stop: async () => void (await container.stop()) };
}

async function freePorts(count: number) {
  const servers = Array.from({ length: count }, () => createServer().listen(0, '127.0.0.1'));
  await Promise.all(servers.map((server) => once(server, 'listening')));
  const ports = servers.map((server) => (server.address() as AddressInfo).port);
  await Promise.all(servers.map((server) => once(server.close(), 'close')));
  return ports;
}
