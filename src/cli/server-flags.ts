import { type Command, InvalidArgumentError, Option } from 'commander';
import { resolveServerSettings } from '../adapters/http/listening.js';
import { HTTP_DEFAULTS } from '../adapters/http/options.js';
import { InvalidOptionError } from '../errors.js';
import type { GatewayOptions } from '../gateway.js';
import { parseNumber, parsePositiveInteger } from './buffer-flags.js';
import { type ProjectNameFlags, projectNameOption } from './sentry-flags.js';

export interface ServerFlags extends ProjectNameFlags {
  organizationId?: number;
  retentionDays?: number;
  port: number;
  grpcPort?: number;
  host: string;
  dsnKey?: string[];
  bearerToken?: string;
  allowUnauthenticated?: boolean;
  allowOrigin?: string[];
  tunnelPath: string;
  rateLimit?: number;
  rateLimitWindowMs: number;
  maxBodyBytes: number;
  maxPendingBytes?: number;
  readTimeoutMs: number;
  lingerMs: number;
  keepAliveMs: number;
  maxConnectionAgeMs: number;
  listenCertFile?: string;
  listenKeyFile?: string;
  metricsToken?: string;
}

/** Where a flag is not the library's option in kebab case. */
const FLAG_NAMES: Readonly<Record<string, string>> = {
  dsnKeys: 'dsnKey',
  allowedOrigins: 'allowOrigin',
  'tls.certFile': 'listenCertFile',
  'tls.keyFile': 'listenKeyFile',
};

export function addServerFlags(command: Command): Command {
  return command
    .optionsGroup('Receiving:')
    .option('--port <n>', 'the port to listen on; 0 takes a free one', parseNumber, HTTP_DEFAULTS.port)
    .option('--grpc-port <n>', 'also take OTLP over gRPC on this port; exporters expect 4317', parseNumber)
    .option('--host <address>', 'the address to listen on; beyond loopback it needs a credential', HTTP_DEFAULTS.host)
    .addOption(
      new Option('--dsn-key <project:key>', "require a project's DSN key; repeat it, or separate with commas")
        .env('SPANS_BUFFER_DSN_KEYS')
        .argParser(appendList),
    )
    .addOption(new Option('--bearer-token <token>', 'require this bearer token').env('SPANS_BUFFER_BEARER_TOKEN'))
    .addOption(
      new Option('--metrics-token <token>', 'a token that opens only /metrics').env('SPANS_BUFFER_METRICS_TOKEN'),
    )
    .option('--listen-cert-file <file>', 'speak TLS on both ports, with this PEM certificate')
    .option('--listen-key-file <file>', "the certificate's private key, as PEM")
    .option('--allow-unauthenticated', 'listen beyond loopback without a credential')
    .option('--allow-origin <origin>', 'take spans from pages of this origin, or *; repeat it for more', appendList)
    .option('--tunnel-path <path>', "the path of a Sentry SDK's tunnel", HTTP_DEFAULTS.tunnelPath)
    .addOption(projectNameOption())
    .option('--organization-id <n>', "the organization_id of each span in Sentry's form (default: 0)", parseNumber)
    .option('--retention-days <n>', 'its retention_days (default: 90)', parseNumber)
    .option('--rate-limit <spans>', 'spans per window for each project, across all receivers', parsePositiveInteger)
    .option('--rate-limit-window-ms <n>', 'the window of --rate-limit', parsePositiveInteger, 1000)
    .option('--max-body-bytes <n>', 'the largest body, after inflating', parseNumber, HTTP_DEFAULTS.maxBodyBytes)
    .option(
      '--max-pending-bytes <n>',
      `body bytes held for all requests at once (default: ${HTTP_DEFAULTS.maxPendingBytes})`,
      parseNumber,
    )
    .option('--read-timeout-ms <n>', 'how long a body may take to arrive', parseNumber, HTTP_DEFAULTS.readTimeoutMs)
    .option(
      '--linger-ms <n>',
      'the longest that a request waits for others',
      parseNumber,
      HTTP_DEFAULTS.gatewayLingerMs,
    )
    .option(
      '--keep-alive-ms <n>',
      'how long an idle HTTP connection stays open',
      parseNumber,
      HTTP_DEFAULTS.keepAliveMs,
    )
    .option(
      '--max-connection-age-ms <n>',
      'when a sender is asked to connect anew; 0 is never',
      parseNumber,
      HTTP_DEFAULTS.maxConnectionAgeMs,
    );
}

/** Refuses bad flags before anything is started, and names them as flags. */
export function serverOptionsOf(flags: ServerFlags): Omit<GatewayOptions, 'buffer'> {
  const { port, host, bearerToken, allowUnauthenticated, maxBodyBytes, maxPendingBytes, readTimeoutMs } = flags;
  const { listenCertFile: certFile, listenKeyFile: keyFile } = flags;
  const options = {
    port,
    grpcPort: flags.grpcPort,
    host,
    bearerToken,
    allowUnauthenticated,
    maxBodyBytes,
    maxPendingBytes,
    readTimeoutMs,
    lingerMs: flags.lingerMs,
    keepAliveMs: flags.keepAliveMs,
    maxConnectionAgeMs: flags.maxConnectionAgeMs,
    // The check below names the one that is missing.
    tls: (certFile ?? keyFile) === undefined ? undefined : { certFile: certFile!, keyFile: keyFile! },
    metricsToken: flags.metricsToken,
    dsnKeys: flags.dsnKey && keysByProject(flags.dsnKey),
    allowedOrigins: flags.allowOrigin,
    tunnelPath: flags.tunnelPath,
    projectNames: flags.projectName,
    organizationId: flags.organizationId,
    retentionDays: flags.retentionDays,
    rateLimit:
      flags.rateLimit === undefined ? undefined : { spans: flags.rateLimit, windowMs: flags.rateLimitWindowMs },
  };
  try {
    resolveServerSettings(options);
    return options;
  } catch (error) {
    if (!(error instanceof InvalidOptionError)) throw error;
    const problem = error.message
      .slice(error.option.length + 1)
      .replace(
        /dsnKeys or bearerToken(.*)allowUnauthenticated/,
        '--dsn-key or --bearer-token$1--allow-unauthenticated',
      );
    throw new InvalidOptionError(FLAG_NAMES[error.option] ?? error.option, problem);
  }
}

// Not in the flag's parser, because commander would print the value, and so the key, with the error.
function keysByProject(pairs: string[]): Record<string, string[]> {
  const keys = new Map<string, string[]>();
  for (const pair of pairs) {
    const [, projectId, key] = /^(.+):([^:]+)$/.exec(pair) ?? [];
    if (!projectId || !key) throw new InvalidOptionError('dsnKey', 'must be a project and its key, as in 42:a1b2c3.');
    keys.set(projectId, [...(keys.get(projectId) ?? []), key]);
  }
  return Object.fromEntries(keys);
}

function appendList(text: string, earlier: string[] = []): string[] {
  const items = text.split(',').map((item) => item.trim());
  if (items.every((item) => item === '')) throw new InvalidArgumentError('It cannot be empty.');
  return [...earlier, ...items.filter((item) => item !== '')];
}
