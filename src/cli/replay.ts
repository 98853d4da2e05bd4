import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { Command, Option } from 'commander';
import { unlessAborted } from '../abort.js';
import { messageOf, quote } from '../errors.js';
import { enrichSegment } from '../formats/enrich/enrich.js';
import { defaultsForForwarding, defaultsForPrinting } from '../gateway/buffer-defaults.js';
import type { Segment, SpansBuffer, Stats } from '../index.js';
import { addBufferFlags, type BufferFlags, parsePositiveInteger } from './buffer-flags.js';
import { withBuffer } from './connect.js';
import { ReplayWriter } from './replay-writer.js';
import { addForwardFlags, type ForwardFlags, sinkOptionsOf } from './forward-flags.js';
import { Forwarder } from './forwarder.js';
import { addInputFlags, checkPaths, type InputFlags, readFiles } from './input.js';
import { interruptSignal } from './interrupt.js';
import { createSegmentPrinter, type FormatFlags, formatOption } from './output.js';
import { Progress } from './progress.js';
import { startRedisServer } from './redis-server.js';
import { addSamplingFlags, loadSampling, type Sampling, type SamplingFlags } from './sampling-flags.js';
import { type EnrichFlags, enrichOption } from './sentry-flags.js';
import { drawMatches, drawSampling } from './views/sampling.js';
import { countOf, formatCount, warn } from './views/text.js';

interface ReplayFlags extends BufferFlags, EnrichFlags, FormatFlags, ForwardFlags, InputFlags, SamplingFlags {
  spansPerSecond: number;
  live?: boolean;
}

/** What the input held. The buffer counts the rest. */
interface InputCounts {
  /** Spans, and records too broken to tell their spans. */
  read: number;
  rejected: number;
  /** Faulty links, attributes and the like, of spans that were kept. */
  droppedParts: number;
}

const LIVE_INTERVAL_MS = 100;
const REPLAY_DEFAULTS = {
  // One queue gives segments in the same order on every run.
  shards: 1,
  // Expiry follows the real clock, which must not decide the result on a slow machine.
  ttlMs: 24 * 3_600_000,
};

export function replayCommand(): Command {
  const command = new Command('replay')
    .summary('assemble the spans in files into segments')
    .description(
      'Assemble the spans in files into segments. Reads ingest-spans JSON, Sentry envelopes, OTLP traces (JSON and ' +
        'protobuf) and its own output, plain, gzip or zstd. Without --redis, it starts a throwaway redis-server.',
    )
    .argument('[file...]', 'files of spans; "-" or none is standard input')
    .addOption(formatOption())
    .addOption(enrichOption());
  addInputFlags(command)
    .option('--spans-per-second <n>', 'spans that count as one second toward deadlines', parsePositiveInteger, 100_000)
    .addOption(new Option('--live', 'follow the real clock, for input that never ends').conflicts('spansPerSecond'));
  return addBufferFlags(addSamplingFlags(addForwardFlags(command)), REPLAY_DEFAULTS).action(
    async (paths: string[], flags: ReplayFlags) => {
      checkPaths(paths);
      const sink = sinkOptionsOf(flags);
      const forwarder = sink && new Forwarder(sink, flags.live === true);
      // Decisions expire by the real clock too.
      const sampling = await loadSampling(flags, { decisionTtlMs: flags.ttlMs });
      const interrupted = interruptSignal();
      // Policies must see what they would under `serve --forward`, and Sentry's form has no unset status.
      const payload = (forwarder ?? sampling) && 'otlp';
      const defaults = (forwarder ? defaultsForForwarding : defaultsForPrinting)(flags);
      const reading = { payload, errorsAsSpans: !!payload, keepsUnended: !!sampling } as const;
      await withPrivateBuffer({ ...defaults, ...flags, ...sampling?.bufferFlags }, (buffer) =>
        replay(buffer, paths, { ...flags, ...reading, sampling, forwarder }, interrupted),
      );
    },
  );
}

async function withPrivateBuffer(flags: BufferFlags, work: (buffer: SpansBuffer) => Promise<void>): Promise<void> {
  const server = flags.redis || flags.cluster ? undefined : await startRedisServer();
  const keyPrefix = `${flags.keyPrefix}-replay-${randomBytes(6).toString('hex')}`;
  try {
    await withBuffer({ ...flags, redis: server?.url ?? flags.redis, keyPrefix }, async (buffer) => {
      await buffer.ping();
      try {
        await work(buffer);
      } finally {
        if (!server) await cleanUp(buffer, keyPrefix);
      }
    });
  } finally {
    await server?.stop();
  }
}

async function cleanUp(buffer: SpansBuffer, keyPrefix: string): Promise<void> {
  try {
    await buffer.destroy();
  } catch (error) {
    warn(`The keys of ${quote(keyPrefix)} are left to expire: ${messageOf(error)}`);
    process.exitCode = 1;
  }
}

async function replay(
  buffer: SpansBuffer,
  paths: string[],
  flags: Omit<ReplayFlags, 'sampling'> & { sampling: Sampling | undefined; forwarder: Forwarder | undefined },
  interrupted: AbortSignal,
): Promise<void> {
  const counts: InputCounts = { read: 0, rejected: 0, droppedParts: 0 };
  const reject = (origin: string, problem: string, isRepeat = false): void => {
    counts.rejected++;
    // Now, because a closed pipe ends the run before its summary.
    process.exitCode = 1;
    if (!isRepeat) warn(`${origin}: ${problem}`);
  };
  const { forwarder } = flags;
  const printer = forwarder ?? createSegmentPrinter(flags.format);
  const ended = new AbortController();
  let printed = 0;
  let hasOtherContent = false;
  const progress = new Progress(
    () => `read ${countOf(counts.read, 'span')}, ${forwarder ? 'sent' : 'printed'} ${countOf(printed, 'segment')}`,
  );
  async function print(segment: Segment): Promise<void> {
    progress.erase();
    await printer.print(flags.enrich ? enrichSegment(segment) : segment);
    printed++;
  }
  const matches = await flags.sampling?.sampleRecording(buffer);
  const writer = new ReplayWriter(buffer, {
    spansPerSecond: flags.live ? undefined : flags.spansPerSecond,
    print,
    onRejected: reject,
    signal: ended.signal,
  });

  async function readAll(): Promise<void> {
    for await (const { place, spans, problems, isRepeat, droppedFields, other } of readFiles(paths, flags)) {
      if (interrupted.aborted || ended.signal.aborted) return;
      counts.read += spans.length + problems.length;
      counts.droppedParts += droppedFields;
      hasOtherContent ||= other !== undefined;
      for (const problem of problems) reject(place, problem, isRepeat);
      for (const span of spans) if (writer.add(span, place)) await writer.send();
    }
  }

  try {
    if (flags.live) await follow(readAll(), writer, interrupted);
    else
      await unlessAborted(
        readAll().then(() => writer.finish()),
        interrupted,
      );
    if (forwarder) await (flags.live ? forwarder.finish() : unlessAborted(forwarder.finish(), interrupted));
  } finally {
    ended.abort();
    // A write that landed after the clean-up would leave keys behind.
    await writer.settled();
    progress.stop();
  }

  const stats = await buffer.stats();
  // The buffer counted these as delivered when the forwarder took them.
  const { segments: failedSegments = 0, spans: failedSpans = 0 } = forwarder?.failed ?? {};
  stats.spans.delivered -= failedSpans;
  stats.spans.buffered += failedSpans;
  const { expired, corrupt, buffered } = stats.spans;
  if (matches && stats.sampling) process.stderr.write(`${drawMatches(matches)}\n${drawSampling(stats.sampling)}\n`);
  warn(summarize(counts, stats, printed - failedSegments));
  if (expired + corrupt + buffered > 0 || (hasOtherContent && counts.read === 0)) process.exitCode = 1;
  interrupted.throwIfAborted();
}

/** Keeps sending and printing while the input is quiet. A signal is how endless input ends, so the rest is printed. */
async function follow(reading: Promise<void>, writer: ReplayWriter, interrupted: AbortSignal): Promise<void> {
  let isReading = true;
  async function tick(): Promise<void> {
    while (isReading && !interrupted.aborted) {
      await writer.send();
      await sleep(LIVE_INTERVAL_MS);
    }
  }
  await Promise.race([reading, tick()]).finally(() => (isReading = false));
  await writer.finish();
}

function summarize(
  { read, rejected, droppedParts }: InputCounts,
  { spans, sampling }: Stats,
  segments: number,
): string {
  // The buffer's own count of duplicates includes batches that were sent again.
  const duplicates = Math.max(read - rejected - spans.accepted, 0);
  const { evicted, expired, corrupt, buffered: undelivered } = spans;
  const sampledOut = sampling?.dropped.spans ?? 0;
  const rare = Object.entries({ 'sampled out': sampledOut, expired, corrupt, undelivered }).filter(
    ([, count]) => count > 0,
  );
  const fates = [...Object.entries({ duplicates, evicted, rejected }), ...rare];
  const spanCounts = [
    `read ${formatCount(read)}`,
    `delivered ${formatCount(spans.delivered - sampledOut)} in ${countOf(segments, 'segment')}`,
    ...fates.map(([fate, count]) => `${fate} ${formatCount(count)}`),
  ].join(', ');
  return droppedParts > 0 ? `${spanCounts}; ${countOf(droppedParts, 'faulty part')} dropped from spans` : spanCounts;
}
