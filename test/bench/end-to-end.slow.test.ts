import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, it } from 'vitest';
import { GATEWAY_NAMES } from '../../bench/end-to-end/gateways.js';
import { CAN_MEASURE_PROCESSES } from '../../bench/end-to-end/processes.js';
import { formatReport } from '../../bench/print.js';
import type { Report } from '../../bench/run.js';

it.skipIf(!CAN_MEASURE_PROCESSES)(
  'measures serve end to end, in short runs',
  async () => {
    const flags =
      '--sections forwarding,replication,large-resource --rate 20000 --wait-ms 1000 --size 64 --runs 1 --json';
    const { stdout } = await promisify(execFile)(process.execPath, [
      '--import',
      'tsx',
      'bench/main.ts',
      ...flags.split(' '),
    ]);

    const report = JSON.parse(stdout) as Report;
    const forwarded = report.forwarding!.results.map(({ cpuMicros }) => cpuMicros.median > 0);
    expect(forwarded).toEqual(GATEWAY_NAMES.includes('released') ? [true, true] : [true]);
    expect(report.replication!.results.map(({ replicatedBytes }) => replicatedBytes.median > 100)).toEqual([
      true,
      true,
    ]);
    expect(report.largeResource!.map(({ spansPerTrace }) => spansPerTrace)).toEqual([1, 8, 64]);
    expect(formatReport(report)).not.toMatch(/NaN|Infinity|undefined/);
  },
  180_000,
);
