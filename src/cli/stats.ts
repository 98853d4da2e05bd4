import { setTimeout as sleep } from 'node:timers/promises';
import { Command, Option } from 'commander';
import { InvalidOptionError, RedisUnavailableError, type SpansBuffer, type Stats } from '../index.js';
import { addConnectionFlags, type ConnectionFlags, parseNumber } from './buffer-flags.js';
import { withBuffer } from './connect.js';
import { Output } from './output.js';
import { drawFingerprints, drawSampling } from './views/sampling.js';
import { drawTable } from './views/table.js';
import { formatBytes, formatCount, formatDuration, warn } from './views/text.js';

interface StatsFlags extends ConnectionFlags {
  json?: boolean;
  watch?: number;
}

const CLEAR_SCREEN = '\x1b[H\x1b[J';
const MAX_WATCH_SECONDS = 86_400;

export function statsCommand(): Command {
  const command = new Command('stats')
    .description('show span counts, the backlog and Redis memory')
    .option('--json', 'print one line of JSON per reading')
    .addOption(new Option('--watch [seconds]', 'repeat until interrupted').preset('2').argParser(parseNumber));
  return addConnectionFlags(command).action(async (flags: StatsFlags) => {
    const { watch: seconds } = flags;
    if (seconds !== undefined && !(seconds > 0 && seconds <= MAX_WATCH_SECONDS)) {
      throw new InvalidOptionError('watch', `must be above 0 and at most ${MAX_WATCH_SECONDS} seconds.`);
    }
    const output = new Output();
    await withBuffer(flags, async (buffer) => {
      if (seconds !== undefined) return watch(buffer, seconds, flags, output);
      const stats = await buffer.stats();
      await output.write(flags.json ? `${JSON.stringify(stats)}\n` : drawStats(stats));
    });
  });
}

async function watch(buffer: SpansBuffer, seconds: number, { json }: StatsFlags, output: Output): Promise<never> {
  let previous: { stats: Stats; at: number } | undefined;
  for (;;) {
    try {
      const stats = await buffer.stats();
      const at = performance.now();
      const table = drawStats(stats, previous && { stats: previous.stats, seconds: (at - previous.at) / 1000 });
      const screen = `${process.stdout.isTTY ? CLEAR_SCREEN : ''}${new Date().toISOString()}\n\n${table}\n`;
      await output.write(json ? `${JSON.stringify(stats)}\n` : screen);
      previous = { stats, at };
    } catch (error) {
      // An outage is when an operator is watching.
      if (!(error instanceof RedisUnavailableError)) throw error;
      warn(error.message);
    }
    await sleep(seconds * 1000);
  }
}

function drawStats(stats: Stats, earlier?: { stats: Stats; seconds: number }): string {
  const { spans, segments, memory, sampling } = stats;
  const spanRows = (Object.keys(spans) as (keyof typeof spans)[]).map((name) => [
    `  ${name === 'deadLettered' ? 'dead-lettered' : name}`,
    formatCount(spans[name]),
    earlier ? `${formatCount(Math.round((spans[name] - earlier.stats.spans[name]) / earlier.seconds) || 0)}/s` : '',
  ]);
  const rows = [
    ['Spans'],
    ...spanRows,
    ['Segments'],
    ['  open', formatCount(segments.open)],
    ['  due', formatCount(segments.due)],
    ['  claimed', formatCount(segments.claimed)],
    ['  oldest overdue', segments.due + stats.oldestOverdueMs > 0 ? formatDuration(stats.oldestOverdueMs) : '-'],
    ['Redis'],
    ['  memory', memory ? formatBytes(memory.usedBytes) : 'unknown'],
    ['  maxmemory', memory ? (memory.maxBytes > 0 ? formatBytes(memory.maxBytes) : 'none') : 'unknown'],
    ['  shards', formatCount(stats.shards)],
  ];
  return (
    drawTable(rows, ['left', 'right', 'right']) + (sampling ? drawSampling(sampling) + drawFingerprints(sampling) : '')
  );
}
