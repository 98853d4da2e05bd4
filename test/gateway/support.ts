import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { type AddressInfo, connect, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Client, credentials, type ServiceError } from '@grpc/grpc-js';
import { onTestFinished, vi } from 'vitest';
import { type GatewayOptions, startGateway } from '../../src/gateway.js';
import type { SpansBufferOptions } from '../../src/index.js';
import { runProgram } from '../support/example.js';
import { otlpOf, PATIENCE, senderTo } from '../support/http.js';
import { protobufOf } from '../../scripts/otlp-types.js';

const EXPORT = '/opentelemetry.proto.collector.trace.v1.TraceService/Export';

export type Options = Omit<GatewayOptions, 'buffer'> & { buffer?: Partial<SpansBufferOptions> };

/** A gateway in this process, under a prefix of its own, with the lines of its log. */
export async function gatewayOn(redis: { url: string }, options: Options) {
  const log: string[] = [];
  const buffer = { redis: redis.url, keyPrefix: randomUUID(), rootTimeoutMs: 20, ...options.buffer };
  const gateway = await startGateway({ port: 0, onLog: (line) => log.push(line), ...options, buffer });
  onTestFinished(async () => void (await gateway.stop({ timeoutMs: 500 })));
  const logged = (pattern: RegExp) => vi.waitUntil(() => log.find((line) => pattern.test(line)), PATIENCE);
  return { ...gateway, ...senderTo(gateway.url), log, logged };
}

export function runServe(flags: string[], env?: Record<string, string | undefined>) {
  return runProgram(['src/cli/main.ts', 'serve', '--port', '0', ...flags], env);
}

/** Starts `serve` with both its ports, and waits until it is ready. */
export async function serveOn(redis: { url: string }, flags: string[] = [], env?: Record<string, string | undefined>) {
  const program = runServe(['--redis', redis.url, '--key-prefix', randomUUID(), '--grpc-port', '0', ...flags], env);
  const [, url, grpcUrl] = await program.waitFor(/Listening on (\S+)\n[^]*gRPC +(\S+)\n/, 'stderr');
  return { ...program, ...senderTo(url!), url: url!, grpcUrl: grpcUrl! };
}

/** Gives a function that exports one span by gRPC, and resolves to the error if there is one. */
export function grpcSender(address: string, channelCredentials = credentials.createInsecure()) {
  const client = new Client(address, channelCredentials, { 'grpc.enable_http_proxy': 0 });
  onTestFinished(() => client.close());
  const asIs = (bytes: Buffer) => bytes;
  return (name: string, path = EXPORT) =>
    new Promise<ServiceError | null>((resolve) =>
      client.makeUnaryRequest(path, asIs, asIs, Buffer.from(protobufOf(otlpOf({ cart: [name] }))), resolve),
    );
}

/** Runs the Collector that OTELCOL names until the test ends. Gives the addresses that its OTLP receiver took. */
export async function startCollector(config: string | object, env: Record<string, string> = {}) {
  const write = (settings: object) => {
    const path = scratchFile('collector.json');
    writeFileSync(path, JSON.stringify(settings));
    return path;
  };
  // Its own metrics would take a fixed port.
  const quiet = write({ service: { telemetry: { metrics: { level: 'none' } } } });
  const flags = ['--config', typeof config === 'string' ? config : write(config), '--config', quiet];
  const child = spawn(process.env.OTELCOL!, flags, { env, stdio: ['ignore', 'ignore', 'pipe'] });
  const closed = once(child, 'close');
  onTestFinished(async () => void (child.kill('SIGKILL'), await closed));
  let log = '';
  child.stderr.on('data', (text) => (log += text));
  await vi.waitUntil(() => log.includes('Everything is ready') || child.exitCode !== null, PATIENCE);
  if (child.exitCode !== null) throw new Error(`The Collector did not start: ${log}`);
  const addressOf = (server: string) => new RegExp(`Starting ${server} server.*"(127[\\d.]+:\\d+)"`).exec(log)?.[1];
  const stop = () => (child.kill('SIGTERM'), closed);
  return { ...senderTo(`http://${addressOf('HTTP')}`), grpcAddress: addressOf('GRPC'), log: () => log, stop };
}

/** Spreads new connections over `ports`, which the test may change, as a Kubernetes Service does. */
export async function startBalancer(ports: number[]) {
  let turn = 0;
  const server = createServer({ noDelay: true }, (client) => {
    const replica = connect({ port: ports[turn++ % ports.length]!, host: '127.0.0.1', noDelay: true });
    client.on('error', () => replica.destroy()).pipe(replica);
    replica.on('error', () => client.destroy()).pipe(client);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return `127.0.0.1:${(server.address() as AddressInfo).port}`;
}

/** A path in a folder that is deleted when the test ends. */
export function scratchFile(name: string) {
  const folder = mkdtempSync(join(tmpdir(), 'gateway-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  return join(folder, name);
}

export function portOf(url: string) {
  return Number(new URL(url).port);
}
