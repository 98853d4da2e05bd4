import { accessSync, constants, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { Command } from 'commander';
import { listFlag, wholeNumberFlag } from '../scripts/flags.js';
import { drawChart } from './chart.js';
import { CONTESTANT_NAMES } from './compare.js';
import { GATEWAY_NAMES } from './end-to-end/gateways.js';
import { formatMachine, formatReport } from './print.js';
import { runBenchmark, SECTIONS, type Settings } from './run.js';
import { DEFAULT_SIZE, WORKLOAD_NAMES } from './workloads.js';

const program = new Command('npm run bench --')
  .description(
    'Measures serve and the library beside their rivals, on a Redis of its own, and checks all that they deliver.',
  )
  .addOption(listFlag('--sections <names>', 'what to measure', SECTIONS))
  .addOption(listFlag('--workloads <names>', 'for compare, scale and latency', WORKLOAD_NAMES))
  .addOption(listFlag('--contestants <names>', 'for compare', CONTESTANT_NAMES))
  .addOption(wholeNumberFlag('--size <spans>', 'spans in a workload; job and giant have a fifth', DEFAULT_SIZE))
  .addOption(listFlag('--gateways <names>', 'for sampling and forwarding; the Collectors need OTELCOL', GATEWAY_NAMES))
  .addOption(wholeNumberFlag('--rate <spans>', "spans a second in a fleet's traffic", 10_000))
  .addOption(wholeNumberFlag('--top-rate <spans>', 'the first that highest-rate tries', 70_000))
  .addOption(wholeNumberFlag('--wait-ms <n>', 'how long a gateway holds a trace; its runs last in proportion', 10_000))
  .addOption(wholeNumberFlag('--runs <count>', 'measured runs of each, after a warm-up; at most 3 end to end', 5))
  .addOption(wholeNumberFlag('--seed <number>', 'decides the workloads', 1, 0))
  .option('--profile <folder>', 'write a CPU profile of each serve there')
  .option('--json', 'print the report as JSON')
  .option('--chart <file>', 'also write the comparison as an SVG chart')
  .parse();

const { json, chart, ...settings } = program.opts<Omit<Settings, 'progress'> & { json?: true; chart?: string }>();
if (chart !== undefined) checkChart(chart);

const report = await runBenchmark({ ...settings, progress });
if (process.stderr.isTTY) process.stderr.write('\r\x1b[K');
console.log(json ? JSON.stringify(report, null, 2) : formatReport(report));
if (chart !== undefined) writeFileSync(chart, drawChart(report.comparisons!, formatMachine(report)));

function progress(message: string) {
  const line = `[${Math.round(process.uptime())} s] ${message}`;
  process.stderr.write(process.stderr.isTTY ? `\r\x1b[K${line}` : `${line}\n`);
}

/** A run takes minutes, so a chart that cannot be written is refused first. */
function checkChart(file: string) {
  if (!settings.sections.includes('compare')) program.error('error: --chart needs compare among --sections');
  try {
    accessSync(dirname(file), constants.W_OK);
  } catch {
    program.error(`error: --chart cannot write to the folder ${dirname(file)}`);
  }
}
