import { fork } from 'node:child_process';
import { Command, Option } from 'commander';
import { table } from '../../bench/table.js';
import { listFlag, wholeNumberFlag } from '../../scripts/flags.js';
import type { Flags } from './one-topology.js';
import { faultsNamed } from './plan.js';
import { SABOTAGES } from './protocol.js';
import type { RunResult } from './run.js';
import { TOPOLOGY_NAMES } from './topologies.js';

const command = new Command('npm run chaos --')
  .description(
    'Sends spans through writers, flushers and sampling gateways under faults, and checks every one that comes out.',
  )
  .addOption(listFlag('--topologies <names>', 'the deployments of Redis to start', TOPOLOGY_NAMES))
  .addOption(
    wholeNumberFlag('--spans <count>', 'the least number of spans in each stream, over all topologies', 2_000_000),
  )
  .addOption(
    wholeNumberFlag(
      '--faults <count>',
      'the least number of faults for each stream; each kind comes at least once',
      400,
    ),
  )
  .option('--only <text>', 'use only the faults whose name holds this text')
  .addOption(wholeNumberFlag('--seed <number>', 'decides the spans and the faults', 1, 0))
  .addOption(new Option('--sabotage <what>', 'break a protection, so that the run has to fail').choices(SABOTAGES))
  .parse();
const flags = command.opts<Flags>();
const { topologies, seed, only } = flags;
const spared = topologies.filter((topology) => !faultsNamed(only).some(({ on }) => on.includes(topology)));
if (spared.length > 0) {
  command.error(`No fault on ${spared.join(' or ')} has "${only}" in its name. Change --only or --topologies.`);
}

// The runs mostly wait, for leases, timeouts and elections.
const results = await Promise.all(topologies.map((_, index) => runTopology(index)));

const problems = results.flatMap(({ topology, violations }) =>
  Object.entries(violations).map(([kind, { count, examples }]) =>
    [`${topology}: ${kind} (${count})`, ...examples].join('\n  '),
  ),
);
console.log([faultTable(), spanTable(), traceTable(), ...problems].join('\n\n'));
console.log(
  `\n${problems.length === 0 ? 'Passed' : 'FAILED'} with seed ${seed}, in ${Math.round(process.uptime())} seconds.`,
);
process.exitCode = problems.length === 0 ? 0 : 1;

function runTopology(index: number) {
  const run = fork(new URL('one-topology.ts', import.meta.url), [JSON.stringify(flags), String(index)]);
  return new Promise<RunResult>((resolve, reject) => {
    run.once('message', resolve);
    run.once('close', () => reject(new Error(`The run on ${topologies[index]} broke off.`)));
  });
}

function row(label: string, valueOf: (result: RunResult) => number) {
  const values = results.map((result) => Math.round(valueOf(result)));
  return [label, ...[...values, values.reduce((a, b) => a + b)].map((value) => value.toLocaleString('en-US'))];
}

function faultTable() {
  const kinds = new Set(faultsNamed(only).map((fault) => fault.kind));
  return table(
    ['Faults seen to happen', ...topologies, 'total'],
    [
      ...[...kinds].map((kind) => row(kind, ({ landed }) => landed.filter((other) => other.kind === kind).length)),
      row('all, for writers and flushers', ({ landed }) => landed.filter(({ target }) => target !== 'gateways').length),
      row('all, for gateways', ({ landed }) => landed.filter(({ target }) => target !== 'library').length),
      row('tried, not seen and not counted', ({ missed }) => missed),
    ],
  );
}

function spanTable() {
  const counters = ['accepted', 'buffered', 'delivered', 'evicted', 'expired', 'corrupt', 'deadLettered'] as const;
  return table(
    ['Spans through writers and flushers', ...topologies, 'total'],
    [
      row('sent', ({ sent }) => sent),
      row('kept by the sink', ({ stored }) => stored),
      row('past the cap', ({ evicted }) => evicted),
      row('poison, and dead-lettered', ({ poisoned }) => poisoned),
      row('lost', ({ violations }) => violations.lost?.count ?? 0),
      row('healthy segments dead-lettered', ({ violations }) => violations['healthy dead-lettered']?.count ?? 0),
      row('in a wrong segment', ({ violations }) => violations['wrong segment']?.count ?? 0),
      row('extra copies at the sink', ({ storedAgain }) => storedAgain),
      row('deliveries', ({ deliveries }) => deliveries),
      row('with a deliveryId seen before', ({ repeatedDeliveries }) => repeatedDeliveries),
      row('and with other contents', ({ violations }) => violations['delivery changed']?.count ?? 0),
      ...counters.map((name) => row(`stats(): ${name}`, ({ counts }) => counts[name])),
    ],
  );
}

function traceTable() {
  return table(
    ['Through sampling gateways', ...topologies, 'total'],
    [
      row('spans sent', ({ sampled }) => sampled.sent),
      row('traces sent', ({ sampled }) => sampled.traces),
      row('traces to keep', ({ sampled }) => sampled.keptTraces),
      row('of those, with an error', ({ sampled }) => sampled.errorTraces),
      row('traces lost', ({ violations }) => violations['trace lost']?.count ?? 0),
      row('traces cut', ({ violations }) => violations['trace cut']?.count ?? 0),
      row('spans wrongly kept', ({ violations }) => violations['wrongly kept']?.count ?? 0),
      row('spans at the back end', ({ sampled }) => sampled.arrived),
      row('extra copies there', ({ sampled }) => sampled.arrivedAgain),
      row('stats(): delivered spans', ({ sampled }) => sampled.stats.spans.delivered),
      ...(['kept', 'dropped'] as const).flatMap((decision) =>
        (['spans', 'traces'] as const).map((unit) =>
          row(`stats(): ${decision} ${unit}`, ({ sampled }) => sampled.stats.sampling?.[decision][unit] ?? 0),
        ),
      ),
    ],
  );
}
