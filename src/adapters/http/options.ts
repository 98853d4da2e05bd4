import { constants } from 'node:buffer';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { checkArray, checkInteger, checkOptionalFunction, MAX_TIMER_MS } from '../../buffer/checks.js';
import { InvalidOptionError, quote } from '../../errors.js';
import { type EnvelopeItem, type EnvelopeOptions, readEnvelope } from '../../formats/sentry/envelope.js';
import { type OtlpOptions, readOtlpProtobuf } from '../../formats/otlp/read.js';
import type { RateLimit, ReceiverOptions } from '../intake.js';
import type { BodyLimits, BodyReader } from './body.js';
import type { Credentials } from './credentials.js';

export interface HttpHandlerOptions
  extends
    ReceiverOptions,
    Pick<EnvelopeOptions, 'organizationId' | 'retentionDays' | 'projectNames' | 'errorsAsSpans'>,
    Pick<OtlpOptions, 'projectOf' | 'payload'> {
  /** Each project's DSN key or keys. With any credential set, every route but the two probes needs one. */
  dsnKeys?: Readonly<Record<string, string | readonly string[]>> | undefined;
  /** Opens every route, for every project. */
  bearerToken?: string | undefined;
  /** Opens `/metrics`, which then needs it or `bearerToken`, and nothing else. */
  metricsToken?: string | undefined;
  /** Origins whose pages may send spans, such as `https://shop.example`, or `*`. By default none may. */
  allowedOrigins?: readonly string[] | undefined;
  /** Spans per window for each project, counted in Redis across all receivers. `undefined` means no limit. */
  rateLimit?: RateLimit | ((projectId: string) => RateLimit | undefined) | undefined;
  /** The largest body, after inflating. Default 32 MiB. */
  maxBodyBytes?: number | undefined;
  /** The most body bytes held for all requests at once. Default 256 MiB, or `maxBodyBytes` if that is more. */
  maxPendingBytes?: number | undefined;
  /** How long a body may take to arrive. Default 30 000. */
  readTimeoutMs?: number | undefined;
  /** The longest that a request waits for others, to share their trips to Redis. Default 0, and 100 in a gateway. */
  lingerMs?: number | undefined;
  /** The path of a Sentry SDK's `tunnel`. Default `/tunnel`, but none for a handler that is given `next`. */
  tunnelPath?: string | undefined;
  /** Takes each envelope item that holds no spans, such as an error or a log. It is not awaited. */
  onItem?: ((item: EnvelopeItem, projectId: string) => unknown) | undefined;
  /** Answers `GET /metrics`, behind `metricsToken` or `bearerToken`. Without it there is no such route. */
  metrics?: ((request: IncomingMessage, response: ServerResponse) => unknown) | undefined;
  /** Hears of each request that is answered with an error, but for those of `/healthz`. */
  onRefusal?: ((refusal: RefusedRequest) => void) | undefined;
  /** @internal While this gives a reason, `/healthz` answers 503 and connections are not kept open. */
  whyUnready?: (() => string | undefined) | undefined;
  /** @internal Lets several servers share one `maxPendingBytes`. */
  bodies?: BodyReader | undefined;
}

export interface RefusedRequest {
  /** The sender's, or that of a proxy in between. */
  address: string | undefined;
  /** Without its query. Undefined where the connection did not speak the port's protocol. */
  path: string | undefined;
  /** For gRPC, the status that HTTP would have given. */
  status: number;
  /** The cause, as the sender was told it. */
  message: string;
}

export interface Settings extends BodyLimits, Credentials {
  allowedOrigins: ReadonlySet<string>;
  rateLimitOf: ((projectId: string) => RateLimit | undefined) | undefined;
}

const MIB = 1024 * 1024;
/** Far below any exporter's timeout. */
const MAX_LINGER_MS = 1000;

export const HTTP_DEFAULTS = {
  host: '127.0.0.1',
  // Where OpenTelemetry's HTTP exporters send when they are told nothing.
  port: 4318,
  tunnelPath: '/tunnel',
  maxBodyBytes: 32 * MIB,
  maxPendingBytes: 256 * MIB,
  readTimeoutMs: 30_000,
  gatewayLingerMs: 100,
  // Longer than the minute for which load balancers commonly reuse a connection, so that they are the ones to close it.
  keepAliveMs: 65_000,
  maxConnectionAgeMs: 60_000,
} as const;

export function resolveSettings(options: HttpHandlerOptions): Settings {
  for (const name of ['onItem', 'projectOf', 'metrics', 'onRefusal'] as const)
    checkOptionalFunction(name, options[name]);
  const {
    maxBodyBytes = HTTP_DEFAULTS.maxBodyBytes,
    maxPendingBytes = Math.max(HTTP_DEFAULTS.maxPendingBytes, maxBodyBytes),
    readTimeoutMs = HTTP_DEFAULTS.readTimeoutMs,
    lingerMs = 0,
    allowedOrigins = [],
  } = options;
  checkArray('allowedOrigins', allowedOrigins);
  if (options.tunnelPath !== undefined && !/^\/(?:(?![?#])[!-~])*$/.test(options.tunnelPath)) {
    throw new InvalidOptionError('tunnelPath', 'must be a path such as "/tunnel", percent-encoded and with no query.');
  }
  // The readers check their own options. Empty input makes them do so now, and not on each request.
  const { organizationId, retentionDays, projectNames } = options;
  readEnvelope('{}', { organizationId, retentionDays, projectNames });
  readOtlpProtobuf(new Uint8Array(), { payload: options.payload });

  return {
    maxBodyBytes: checkInteger('maxBodyBytes', maxBodyBytes, 1, constants.MAX_STRING_LENGTH),
    maxPendingBytes: checkInteger('maxPendingBytes', maxPendingBytes, maxBodyBytes),
    readTimeoutMs: checkInteger('readTimeoutMs', readTimeoutMs, 1, MAX_TIMER_MS),
    lingerMs: checkInteger('lingerMs', lingerMs, 0, MAX_LINGER_MS),
    allowedOrigins: new Set(allowedOrigins.map(originOf)),
    dsnKeys: keysByProject(options.dsnKeys),
    bearerToken: options.bearerToken === undefined ? undefined : secret('bearerToken', options.bearerToken),
    metricsToken: options.metricsToken === undefined ? undefined : secret('metricsToken', options.metricsToken),
    rateLimitOf: rateLimitLookup(options.rateLimit),
  };
}

/** Spells an origin as a browser does, so that a capital letter or a last slash makes no difference. */
function originOf(text: string): string {
  if (text === '*') return text;
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (!url?.host || url.host.includes('*') || !['', '/'].includes(url.pathname)) {
    const problem = `takes origins such as "https://shop.example", or "*", and ${quote(String(text))} is neither.`;
    throw new InvalidOptionError('allowedOrigins', problem);
  }
  // URL.origin is "null" for the schemes of mobile apps, such as capacitor://localhost.
  return `${url.protocol}//${url.host}`;
}

function keysByProject(dsnKeys: HttpHandlerOptions['dsnKeys']): Credentials['dsnKeys'] {
  if (dsnKeys === undefined) return new Map();
  const isRecord = typeof dsnKeys === 'object' && dsnKeys !== null && !Array.isArray(dsnKeys);
  // An empty object, as from a file that failed to load, must not pass for "no keys needed".
  if (!isRecord || Object.keys(dsnKeys).length === 0) {
    throw new InvalidOptionError('dsnKeys', 'must be an object that maps at least one project to its keys.');
  }
  return new Map(
    Object.entries(dsnKeys).map(([projectId, keys]) => [projectId, [keys].flat().map((key) => secret('dsnKeys', key))]),
  );
}

function secret(option: string, value: string): string {
  if (typeof value === 'string' && /^[!-~]+$/.test(value)) return value;
  throw new InvalidOptionError(option, 'must hold printable ASCII without spaces, and cannot be empty.');
}

function rateLimitLookup(rateLimit: HttpHandlerOptions['rateLimit']): Settings['rateLimitOf'] {
  if (typeof rateLimit === 'function') return (projectId) => checkRateLimit(rateLimit(projectId));
  return checkRateLimit(rateLimit) && (() => rateLimit);
}

function checkRateLimit(limit: RateLimit | undefined): RateLimit | undefined {
  if (limit == null) return undefined;
  checkInteger('rateLimit.spans', limit.spans, 1);
  checkInteger('rateLimit.windowMs', limit.windowMs, 1);
  return limit;
}
