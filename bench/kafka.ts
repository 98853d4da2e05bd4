// How fast the Kafka example clears a backlog, beside the example of the last release, on one Apache Kafka broker.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Command } from 'commander';
import { buildSync } from 'esbuild';
import { type Admin, Kafka, logLevel, Partitioners } from 'kafkajs';
import { listFlag, wholeNumberFlag } from '../scripts/flags.js';
import { NO_JARS, startKafkaCluster } from '../scripts/kafka.js';
import { until } from '../scripts/redis-admin.js';
import { startRedisProcess } from '../scripts/redis.js';
import { buildRelease, LAST_RELEASE } from '../scripts/release.js';
import { spread, summarise } from './summary.js';
import { table } from './table.js';

const ROOT = join(import.meta.dirname, '..');
const EXAMPLE = 'examples/kafka-consumer.ts';
/** As the examples name them. */
const [GROUP, INPUT, OUTPUT, DEAD_LETTERS] = ['spans-buffer', 'ingest-spans', 'buffered-segments', 'ingest-spans-dlq'];
const PARTITIONS = 4;

const { spans, rounds, sizes } = new Command('npm run bench:kafka --')
  .addOption(wholeNumberFlag('--spans <count>', 'spans in each backlog', 200_000, 1000))
  .addOption(wholeNumberFlag('--rounds <count>', 'runs of each program', 3))
  .addOption(listFlag('--sizes <list>', 'spans in a segment', ['1', '10']))
  .parse()
  .opts<{ spans: number; rounds: number; sizes: string[] }>();

if (NO_JARS) {
  console.error(NO_JARS);
  process.exit(1);
}

/** Bundles a program where it finds Confluent's client, with `spans-buffer` taken from `library`. */
function bundle(name: string, contents: string, library: string, extension: string) {
  const outfile = join(ROOT, `examples/node_modules/.cache/spans-buffer/${name}.mjs`);
  const alias = {
    'spans-buffer': join(library, `index.${extension}`),
    'spans-buffer/kafka': join(library, `kafka.${extension}`),
  };
  const stdin = { contents, loader: 'ts' as const, resolveDir: ROOT };
  buildSync({
    stdin,
    alias,
    outfile,
    bundle: true,
    packages: 'external',
    platform: 'node',
    format: 'esm',
    tsconfigRaw: {},
  });
  return outfile;
}

function bundlePrograms() {
  const released = execFileSync('git', ['show', `${LAST_RELEASE}:${EXAMPLE}`], { cwd: ROOT, encoding: 'utf8' });
  const example = readFileSync(join(ROOT, EXAMPLE), 'utf8');
  return {
    [LAST_RELEASE]: bundle('released', released, join(buildRelease(), 'dist'), 'js'),
    defaults: bundle('defaults', example.replace(', enrich: true', ''), join(ROOT, 'src'), 'ts'),
    enriched: bundle('enriched', example, join(ROOT, 'src'), 'ts'),
  };
}

async function remakeTopics(admin: Admin, names: string[]) {
  const existing = (await admin.listTopics()).filter((name) => names.includes(name));
  if (existing.length > 0) await admin.deleteTopics({ topics: existing });
  const topics = names.map((topic) => ({ topic, numPartitions: PARTITIONS }));
  await admin.createTopics({ topics, waitForLeaders: false });
  for (const name of names) await until(`${name} has leaders`, () => admin.fetchTopicOffsets(name));
}

/** Spans of the sample under new ids, a millisecond apart and long past, so that each is due once it is read. */
async function writeBacklog(kafka: Kafka, segmentSpans: number) {
  const lines = readFileSync(join(ROOT, 'sample/spans.jsonl'), 'utf8').trim().split('\n');
  const samples = lines.map((line) => JSON.parse(line) as object);
  const hex = (value: number, digits: number) => value.toString(16).padStart(digits, '0');
  const startedAt = Date.now() - spans - 120_000;

  function messageAt(index: number) {
    const [trace, span] = [Math.floor(index / segmentSpans) + 1, (index % segmentSpans) + 1];
    const ids = {
      project_id: 1,
      trace_id: hex(trace, 32),
      span_id: hex(span, 16),
      parent_span_id: span === 1 ? null : hex(1, 16),
    };
    const value = JSON.stringify({ ...samples[index % samples.length], ...ids, is_segment: span === 1 });
    return { partition: trace % PARTITIONS, timestamp: String(startedAt + index), value };
  }

  const producer = kafka.producer({ createPartitioner: Partitioners.DefaultPartitioner, retry: { retries: 10 } });
  await producer.connect();
  for (let first = 0; first < spans; first += 1000) {
    const messages = Array.from({ length: Math.min(1000, spans - first) }, (_, index) => messageAt(first + index));
    await producer.send({ topic: INPUT, messages });
  }
  await producer.disconnect();
}

/** Segments a second, from the moment at which the program has joined its group until the last is in the output topic. */
async function measure(program: string, admin: Admin, brokers: string[], segments: number) {
  const written = async () => (await admin.fetchTopicOffsets(OUTPUT)).reduce((sum, { high }) => sum + Number(high), 0);
  const hasJoined = async () => (await admin.describeGroups([GROUP])).groups[0]?.state === 'Stable';
  const before = await written();
  const redis = await startRedisProcess();
  const env = { ...process.env, REDIS_URL: redis.url, KAFKA_BROKERS: brokers.join() };
  const child = spawn(process.execPath, [program], { env, stdio: ['ignore', 'ignore', 'inherit'] });
  const exited = once(child, 'exit');
  try {
    await until('the program has joined its group', hasJoined);
    const startedAt = performance.now();
    for (let done; (done = (await written()) - before) < segments;) {
      if (child.exitCode !== null) throw new Error(`${program} has ended.`);
      // Each look takes processor time from the program, so it waits for a third of the time that seems to be left.
      const leftMs = ((performance.now() - startedAt) * (segments - done)) / done;
      await sleep(Math.max(Math.min(leftMs / 3, 1000), 50));
    }
    const rate = segments / ((performance.now() - startedAt) / 1000);
    child.kill();
    await exited;
    const count = (await written()) - before;
    if (count !== segments) throw new Error(`${program} wrote ${count} messages for ${segments} segments.`);
    await admin.deleteGroups([GROUP]);
    return rate;
  } finally {
    child.kill('SIGKILL');
    await redis.stop();
  }
}

const programs = Object.entries(bundlePrograms());
const cluster = await startKafkaCluster(1);
const kafka = new Kafka({ brokers: cluster.brokers, logLevel: logLevel.NOTHING });
const admin = kafka.admin();
try {
  const rows = [];
  for (const size of sizes.map(Number)) {
    await remakeTopics(admin, [INPUT, OUTPUT, DEAD_LETTERS]);
    await writeBacklog(kafka, size);
    const rates = programs.map((): number[] => []);
    for (let round = 0; round < rounds; round++) {
      for (const [index, [, program]] of programs.entries()) {
        rates[index]!.push(await measure(program, admin, cluster.brokers, Math.ceil(spans / size)));
      }
    }
    const summaries = rates.map(summarise);
    for (const [index, summary] of summaries.entries()) {
      const ratio = `${(summary.median / summaries[0]!.median).toFixed(2)}×`;
      rows.push([String(size), programs[index]![0], spread(summary, 0), ratio]);
    }
  }
  console.log(table(['Spans in a segment', 'Program', 'Segments a second', `Against ${LAST_RELEASE}`], rows));
} finally {
  await admin.disconnect();
  await cluster.stop();
}
