import { execFile } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { describe, expect, it, onTestFinished } from 'vitest';
import { formatReport } from '../../bench/print.js';
import { LIBRARY_SECTIONS, type Report } from '../../bench/run.js';
import { WORKLOAD_NAMES } from '../../bench/workloads.js';
import { hasRelease } from '../../scripts/release.js';

const bench = (...args: string[]) =>
  promisify(execFile)(process.execPath, ['--import', 'tsx', 'bench/main.ts', ...args]);

describe('the benchmark', () => {
  it('measures the library at a tiny size, and draws a chart', async () => {
    const dir = mkdtempSync(join(tmpdir(), 'bench-'));
    onTestFinished(() => rmSync(dir, { recursive: true }));
    const { stdout, stderr } = await bench(
      ...['--sections', LIBRARY_SECTIONS.join(), '--size', '300', '--runs', '1'],
      ...['--json', '--chart', join(dir, 'chart.svg')],
    );

    const report = JSON.parse(stdout) as Report;
    const contestants = hasRelease() ? 5 : 4;
    expect(
      report.comparisons!.map(({ workload, results, ratios }) => [workload, results.length, ratios.length]),
    ).toEqual(WORKLOAD_NAMES.map((name) => [name, contestants, 3 * (contestants - 2)]));
    expect(report.smallCalls!.map((row) => row.spansPerCall)).toEqual([1000, 10, 1]);
    expect(report.scaling!.map((row) => Math.round(row.large.spans / 200) * 200)).toEqual([3000, 3000, 3000, 600, 600]);
    expect(report.scriptLatency!.map((row) => row.calls > 0 && row.p999Ms <= row.maxMs)).toEqual(Array(5).fill(true));
    expect(report.giantMemory!.map((row) => row.payloadBytes > 0)).toEqual([true, true]);
    expect(report.readers!.map((row) => row.name)).toContain('OTLP protobuf');
    expect(report.aof![0]!.long / report.aof![0]!.short).toBeGreaterThan(0.5);

    const chart = readFileSync(join(dir, 'chart.svg'), 'utf8');
    expect(chart.match(/<rect x=/g)).toHaveLength(5 * 4 * 3);
    expect(formatReport(report) + chart).not.toMatch(/NaN|Infinity|undefined/);
    expect(stderr).toContain('giant, salted-sets: run 1 of 1');
  }, 180_000);

  it('checks the survivors of a segment that is over the cap', async () => {
    const { stdout } = await bench('--sections', 'compare', '--workloads', 'giant', '--size', '6000', '--runs', '1');
    expect(stdout).toContain('giant: 1,200 spans in 1 segment.');
  });

  it('refuses an unknown workload by naming the known ones', async () => {
    await expect(bench('--workloads', 'hole')).rejects.toThrow('Choose from whole, scattered, services, job, giant.');
  });
});
