// The contestants: each takes OTLP over HTTP and forwards it to a back end.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { buildRelease, hasRelease, LAST_RELEASE } from '../../scripts/release.js';
import type { RedisServer } from '../../src/cli/redis-server.js';
import { info, until } from '../../scripts/redis-admin.js';
import { startRedisProcess } from '../../scripts/redis.js';
import { startServer } from './processes.js';

export const LABELS = {
  serve: 'serve',
  released: `serve of ${LAST_RELEASE}`,
  collector: 'one Collector',
  'two-tiers': 'two tiers of Collectors',
};
export type GatewayName = keyof typeof LABELS;

/** The last release needs the repository's history, and the Collectors need OTELCOL to name one. */
export const GATEWAY_NAMES = (Object.keys(LABELS) as GatewayName[]).filter(
  (name) => name === 'serve' || (name === 'released' ? hasRelease() : process.env.OTELCOL),
);

const POLICIES = [
  { name: 'failed', type: 'status_code', status_code: { status_codes: ['ERROR'] } },
  { name: 'slow', type: 'latency', latency: { threshold_ms: 2000 } },
  { name: 'watched', type: 'string_attribute', string_attribute: { key: 'user.id', values: ['watched'] } },
  { name: 'chance', type: 'probabilistic', probabilistic: { sampling_percentage: 10 } },
];

export interface Setup {
  name: GatewayName;
  samples: boolean;
  /** How long a trace or a segment is held. */
  waitMs: number;
  hasReplica?: boolean;
}

export interface Surroundings {
  /** Holds today's build, and takes configuration files. */
  folder: string;
  backEndUrl: string;
  /** A folder for a CPU profile of `serve`. */
  profile?: string | undefined;
}

export class Gateway {
  port = 0;
  redis: RedisServer | undefined;
  /** By what each process is. */
  readonly pids: Record<string, number> = {};
  readonly #stops: (() => Promise<void>)[] = [];
  readonly #logs: (() => string)[] = [];

  get log() {
    return this.#logs.map((log) => log()).join('\n');
  }

  async start(setup: Setup, surroundings: Surroundings) {
    if (setup.name === 'serve' || setup.name === 'released') await this.#startServe(setup, surroundings);
    else await this.#startCollectors(setup, surroundings);
  }

  async stop() {
    for (const stop of this.#stops.toReversed()) await stop();
  }

  async #startServe({ name, samples, waitMs, hasReplica }: Setup, { folder, backEndUrl, profile }: Surroundings) {
    const redis = (this.redis = await this.#startRedis('Redis', ['--repl-diskless-sync-delay', '0']));
    if (hasReplica) {
      await this.#startRedis('replica', ['--replicaof', redis.host, `${redis.port}`]);
      await until('the replica is online', async () => (await info(redis, 'replication')).slave0?.includes('online'));
    }
    const args = [
      ...(profile ? ['--cpu-prof', `--cpu-prof-dir=${profile}`] : []),
      join(name === 'serve' ? folder : buildRelease(), 'dist/cli/main.js'),
      ...['serve', '--port', '0', '--redis', redis.url, '--forward', backEndUrl],
      ...(samples
        ? ['--sampling', saved(folder, 'sampling', samplingOf(waitMs))]
        : ['--root-timeout-ms', `${waitMs}`, '--timeout-ms', `${waitMs}`]),
    ];
    // Node writes a profile only when it ends in good order.
    this.#add(
      'Node',
      await startServer(process.execPath, args, /Listening on \S+:(\d+)/),
      profile ? 'SIGINT' : undefined,
    );
  }

  async #startRedis(part: string, args: string[]) {
    const server = await startRedisProcess({ args });
    this.#stops.push(() => server.stop());
    this.pids[part] = server.pid!;
    return server;
  }

  /** The first of two tiers only passes spans on. A real one also routes them by trace id, which costs more. */
  async #startCollectors({ name, waitMs }: Setup, { folder, backEndUrl }: Surroundings) {
    const start = async (part: string, protocol: string, processors: object, exporters: object) => {
      const pipeline = { receivers: ['otlp'], processors: Object.keys(processors), exporters: Object.keys(exporters) };
      const config = saved(folder, part, {
        receivers: { otlp: { protocols: { [protocol]: { endpoint: '127.0.0.1:0' } } } },
        processors,
        exporters,
        service: { telemetry: { metrics: { level: 'none' } }, pipelines: { traces: pipeline } },
      });
      const ready = /Starting \w+ server.*"127\.0\.0\.1:(\d+)"[^]*Everything is ready/;
      this.#add(part, await startServer(process.env.OTELCOL!, ['--config', config], ready));
    };
    const caches = { sampled_cache_size: 100_000, non_sampled_cache_size: 500_000 };
    const processors = {
      tail_sampling: { ...samplingOf(waitMs), num_traces: 500_000, decision_cache: caches },
      batch: {},
    };
    await start('sampler', name === 'collector' ? 'http' : 'grpc', processors, {
      otlp_http: { traces_endpoint: backEndUrl },
    });
    if (name === 'collector') return;
    await start('router', 'http', {}, { otlp_grpc: { endpoint: `127.0.0.1:${this.port}`, tls: { insecure: true } } });
  }

  #add(part: string, server: Awaited<ReturnType<typeof startServer>>, signal?: NodeJS.Signals) {
    this.#stops.push(() => server.stop(signal));
    this.#logs.push(server.log);
    this.pids[part] = server.pid;
    this.port = server.port;
  }
}

function samplingOf(waitMs: number) {
  return { decision_wait: `${waitMs}ms`, policies: POLICIES };
}

function saved(folder: string, name: string, config: object) {
  const path = join(folder, `${name}.json`);
  writeFileSync(path, JSON.stringify(config));
  return path;
}
