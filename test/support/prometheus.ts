import { execFile } from 'node:child_process';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { messageOf } from '../../src/errors.js';
import { unpackDebianProgram } from '../../scripts/debian.js';

/** The values of one scrape, by series. */
export type Scrape = Map<string, string>;

const MINUTES = 20;

export function parseScrape(text: string): Scrape {
  return new Map([...text.matchAll(/^([^#\n].*) (\S+)$/gm)].map(([, series, value]) => [series!, value!]));
}

/** Prometheus's own rule tester, from the PATH or the distribution's package. Under CI, having none is an error. */
export async function findPromtool(): Promise<{ path: string } | { skipReason: string }> {
  const check = async ({ path }: { path: string }) => promisify(execFile)(path, ['--version']).then(() => ({ path }));
  try {
    return await check({ path: 'promtool' }).catch(async () =>
      check(await unpackDebianProgram('promtool', { packages: ['prometheus'] })),
    );
  } catch (error) {
    const skipReason = `There is no promtool: install Prometheus. Unpacking its package failed: ${messageOf(error)}`;
    if (process.env.CI) throw new Error(skipReason, { cause: error });
    return { skipReason };
  }
}

/** Repeats each scrape for twenty minutes. Rejects unless no alert fires under the first, and only `alert` under the second. */
export async function checkAlert(promtool: string, rules: string, alert: string, scrapes: [Scrape, Scrape]) {
  const series = [...new Set(scrapes.flatMap((scrape) => [...scrape.keys()]))];
  const fired = 'group by (alertname) (max_over_time(ALERTS{alertstate="firing"}[1h]))';
  const test = {
    interval: '1m',
    input_series: series.map((name) => ({
      series: name,
      values: scrapes.flatMap((scrape) => Array<string>(MINUTES).fill(scrape.get(name) ?? '_')).join(' '),
    })),
    promql_expr_test: [
      { expr: fired, eval_time: `${MINUTES - 1}m`, exp_samples: [] },
      { expr: fired, eval_time: `${2 * MINUTES - 1}m`, exp_samples: [{ labels: `{alertname="${alert}"}`, value: 1 }] },
    ],
  };
  const folder = await mkdtemp(join(tmpdir(), 'spans-alerts-'));
  try {
    await writeFile(join(folder, 'rules.yml'), rules);
    await writeFile(join(folder, 'test.yml'), JSON.stringify({ rule_files: ['rules.yml'], tests: [test] }));
    await promisify(execFile)(promtool, ['test', 'rules', 'test.yml'], { cwd: folder });
  } finally {
    await rm(folder, { recursive: true });
  }
}
