import { Command, Option } from 'commander';
import { MAX_TIMER_MS } from '../buffer/checks.js';
import { messageOf } from '../errors.js';
import type { Destination } from '../gateway/destination.js';
import { enriching } from '../gateway/enriching.js';
import { sample } from '../gateway/sampling.js';
import type { SpansBuffer, Stats } from '../index.js';
import { addConnectionFlags, type ConnectionFlags } from './buffer-flags.js';
import { withBuffer } from './connect.js';
import { describeCounts, destinationOf } from './destination.js';
import { addForwardFlags, type ForwardFlags, sinkOptionsOf } from './forward-flags.js';
import { interruptSignal } from './interrupt.js';
import { type FormatFlags, formatOption } from './output.js';
import { addSamplingFlags, loadSampling, type SamplingFlags } from './sampling-flags.js';
import { type EnrichFlags, enrichOption } from './sentry-flags.js';
import { countOf, warn } from './views/text.js';

interface DrainFlags extends ConnectionFlags, EnrichFlags, FormatFlags, ForwardFlags, SamplingFlags {}

/** Somebody waits for this command, and can run it again. */
const RETRY_FOR_MS = 10_000;

export function drainCommand(): Command {
  const command = new Command('drain')
    .description('print or forward every segment, due or not, and delete it from Redis')
    .addOption(formatOption())
    .addOption(enrichOption())
    .addOption(new Option('--json', 'the same as --format json').implies({ format: 'json' }));
  return addConnectionFlags(addSamplingFlags(addForwardFlags(command))).action(async (flags: DrainFlags) => {
    const sink = sinkOptionsOf(flags);
    const sampling = await loadSampling(flags);
    const { failed, ...destination } = destinationOf(sink && { ...sink, retryForMs: RETRY_FOR_MS }, flags.format);
    await withBuffer({ ...flags, ...sampling?.bufferFlags }, async (buffer) => {
      const interrupted = interruptSignal();
      if (sampling) await sample(buffer, sampling.options, destination.counts);
      const { dropped, isStuck } = await drain(
        buffer,
        enriching(destination, flags.enrich),
        AbortSignal.any([failed, interrupted]),
      );
      const { segments } = await buffer.stats();
      const lost = dropped + destination.counts.rejectedSpans;
      warn(`Drained ${describeCounts(destination.counts)}${lost > 0 ? ` Dropped ${countOf(lost, 'span')}.` : ''}`);

      const hasStopped = isStuck || failed.aborted || interrupted.aborted;
      if (failed.aborted) warn(messageOf(failed.reason));
      if (hasStopped) warn(`Redis still holds ${countOf(segments.open + segments.claimed, 'segment')}.`);
      else explainLeftovers(segments);
      interrupted.throwIfAborted();
      if (hasStopped || lost + segments.open + segments.claimed > 0) process.exitCode = 1;
    });
  });
}

/** Counts the spans that it has to drop. */
async function drain(
  buffer: SpansBuffer,
  { callback, flushOptions }: Destination,
  signal: AbortSignal,
): Promise<{ dropped: number; isStuck: boolean }> {
  const { segments, spans } = await buffer.stats();
  let delivered = 0;
  let dropped = 0;
  buffer.onDrop(({ reason, count }) => {
    if (reason === 'corrupt' || reason === 'deadLettered') dropped += count;
  });

  // Bounded by what was there at the start, or a writer that is still running would keep this going for ever.
  while (!signal.aborted && delivered <= segments.open + segments.claimed && dropped <= spans.buffered) {
    const droppedBefore = dropped;
    const pass = await buffer.flushSegments(callback, {
      ...flushOptions,
      force: true,
      signal,
      // A slow reader is no failure, and a retry would print the segment twice.
      callbackTimeoutMs: MAX_TIMER_MS,
      // What could not be delivered is free for the next drain at once.
      retryDelayMs: 0,
      onError: (error) => signal.aborted || flushOptions.onError?.(error),
    });
    if (pass.delivered === 0 && dropped === droppedBefore) return { dropped, isStuck: pass.failed > 0 };
    delivered += pass.delivered;
  }
  return { dropped, isStuck: false };
}

function explainLeftovers({ open, claimed }: Stats['segments']): void {
  if (claimed > 0) {
    warn(
      `Not drained: ${countOf(claimed, 'segment')} that other flushers hold or will retry. ` +
        'Run drain again once they finish, or their lease or back-off ends.',
    );
  }
  if (open > 0)
    warn(`Not drained: ${countOf(open, 'segment')} that arrived meanwhile. Stop the writers and run drain again.`);
}
