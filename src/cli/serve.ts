import { once } from 'node:events';
import { Command } from 'commander';
import { messageOf } from '../errors.js';
import { type Gateway, type GatewayOptions, type GatewaySummary, startGateway } from '../gateway.js';
import { addBufferFlags, type BufferFlags } from './buffer-flags.js';
import { openOptionsOf } from './connect.js';
import { describeCounts } from './destination.js';
import { addForwardFlags, type ForwardFlags, sinkOptionsOf } from './forward-flags.js';
import { leaveRoomForBuffers } from './heap.js';
import { Interrupted, interruptSignal } from './interrupt.js';
import { createSegmentPrinter, type FormatFlags, formatOption } from './output.js';
import { startRedisServer } from './redis-server.js';
import { addSamplingFlags, loadSampling, reloadOnHangup, type SamplingFlags } from './sampling-flags.js';
import { type EnrichFlags, enrichOption } from './sentry-flags.js';
import { addShutdownFlags, type ShutdownFlags, stopOptionsOf } from './shutdown-flags.js';
import { addServerFlags, type ServerFlags, serverOptionsOf } from './server-flags.js';
import { countOf, formatCount, warn } from './views/text.js';

interface ServeFlags
  extends BufferFlags, EnrichFlags, FormatFlags, ForwardFlags, SamplingFlags, ServerFlags, ShutdownFlags {}

const EXIT_AFTER_MS = 100;

export function serveCommand(): Command {
  const command = new Command('serve')
    .description('take spans from Sentry SDKs and OTLP exporters, and print or forward their segments')
    .addOption(formatOption())
    .addOption(enrichOption());
  return addBufferFlags(addSamplingFlags(addForwardFlags(addShutdownFlags(addServerFlags(command))))).action(serve);
}

/** Runs a gateway until a signal arrives or standard output breaks. */
async function serve(flags: ServeFlags): Promise<void> {
  leaveRoomForBuffers();
  const serverOptions = serverOptionsOf(flags);
  const stopOptionsFor = stopOptionsOf(flags);
  const forward = sinkOptionsOf(flags);
  const sampling = await loadSampling(flags);
  const printer = forward ? undefined : createSegmentPrinter(flags.format, serverOptions);
  const ended = AbortSignal.any([interruptSignal({ except: sampling && 'SIGHUP' }), printer?.failed ?? []].flat());
  const startReloading = sampling && reloadOnHangup(sampling);

  const throwaway = flags.redis ? undefined : await startRedisServer();
  try {
    if (throwaway) warn('Using a throwaway Redis. To keep spans across restarts, pass --redis URL or set REDIS_URL.');
    const gateway = await startGateway({
      ...serverOptions,
      buffer: openOptionsOf({ ...flags, ...sampling?.bufferFlags, redis: throwaway?.url ?? flags.redis }),
      sampling: sampling?.options,
      enrich: flags.enrich,
      forward,
      onSegment: printer?.print,
      flusher: { signal: printer?.failed },
      metrics: true,
      onLog: warn,
      waitForRedis: true,
      signal: ended,
    });
    announce(gateway, serverOptions);
    startReloading?.((options) => gateway.updateSampling(options));

    if (!ended.aborted) await once(ended, 'abort');
    warn('Stopping.');
    const summary = await gateway.stop(stopOptionsFor(ended.reason, !!throwaway));
    // Other commands end quietly at a closed pipe. A server whose reader is gone has failed, and its supervisor must know.
    if (printer?.failed.aborted) throw new Error(messageOf(printer.failed.reason));
    summarize(summary, forward ? 'forwarding' : 'printing');
  } catch (error) {
    if (!(error instanceof Interrupted)) throw error;
    warn('Stopped before Redis answered.');
  } finally {
    await throwaway?.stop();
  }
  // A call that was given up, to Redis or to the back end, would keep the process until its own timeout.
  setTimeout(() => process.exit(), EXIT_AFTER_MS).unref();
}

function announce({ url, grpcUrl }: Gateway, { dsnKeys }: Pick<GatewayOptions, 'dsnKeys'>): void {
  const [key, project] = dsnKeys ? ['<key>', '<project>'] : ['key', '1'];
  warn(`Listening on ${url}`);
  warn(`  Sentry DSN     ${url.replace('//', `//${key}@`)}/${project}`);
  warn(`  OTLP endpoint  ${url}/v1/traces`);
  if (grpcUrl) warn(`  OTLP by gRPC   ${grpcUrl}`);
}

function summarize(summary: GatewaySummary, doing: string): void {
  const { droppedSpans, rejectedSpans, undrainedSpans } = summary;
  const drops = Object.entries({ ...droppedSpans, 'rejected by the back end': rejectedSpans })
    .filter(([, count]) => count > 0)
    .map(([reason, count]) => `${formatCount(count)} ${reason}`)
    .join(', ');
  warn(`Stopped after ${doing} ${describeCounts(summary)}${drops && ` Spans dropped: ${drops}.`}`);
  if (undrainedSpans > 0) {
    throw new Error(`The throwaway Redis took ${countOf(undrainedSpans, 'undelivered span')} with it.`);
  }
}
