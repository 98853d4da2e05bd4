// The end-to-end section alone, with the flags that tuning needs.
import { Command } from 'commander';
import { listFlag, wholeNumberFlag } from '../../scripts/flags.js';
import { DEFAULT_SIZE } from '../workloads.js';
import { GATEWAY_NAMES } from './contestants.js';
import { formatEndToEnd } from './print.js';
import { type EndToEndSettings, runEndToEnd } from './run.js';

const flags = new Command('npx tsx bench/end-to-end/main.ts')
  .description('Measures serve as a whole, and checks that every span comes out.')
  .addOption(listFlag('--gateways <names>', 'what to measure', GATEWAY_NAMES))
  .addOption(wholeNumberFlag('--size <spans>', 'spans in a run', DEFAULT_SIZE))
  .addOption(wholeNumberFlag('--runs <count>', 'measured runs of each, after a warm-up', 5))
  .addOption(wholeNumberFlag('--seed <number>', 'decides the spans', 1, 0))
  .option('--profile <folder>', 'write a CPU profile of each contestant there')
  .parse()
  .opts<Omit<EndToEndSettings, 'progress'>>();

console.log(formatEndToEnd(await runEndToEnd({ ...flags, progress: console.error })));
