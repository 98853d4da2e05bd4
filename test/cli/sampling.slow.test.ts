import { randomUUID } from 'node:crypto';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, it, onTestFinished } from 'vitest';
import { ERRORS, resourceSpans, type SpanSpec, traceIdOf } from '../sampling/support.js';
import { startBackEnd } from '../support/back-end.js';
import { openBuffer, PATIENCE, senderTo } from '../support/http.js';
import { OtlpRequest } from '../../scripts/otlp-types.js';
import { startRedis } from '../../scripts/redis.js';
import { fromLines, runCli, startCli } from './support.js';

const redis = await startRedis();
const directory = mkdtempSync(join(tmpdir(), 'policies-'));
afterAll(async () => (rmSync(directory, { recursive: true }), redis.stop()));

const SLOW = { name: 'slow', type: 'latency', latency: { threshold_ms: 100 } };
const HALF = { name: 'half', type: 'probabilistic', probabilistic: { sampling_percentage: 50 } };

const requestOf = (trace: string, span: SpanSpec) =>
  JSON.stringify({ resourceSpans: [resourceSpans(traceIdOf(trace), { name: trace, ...span })] });

function fileOf(settings: object, path = join(directory, `${randomUUID()}.json`)) {
  writeFileSync(path, JSON.stringify(settings));
  return path;
}

async function serve(flags: string[]) {
  const [keyPrefix, backEnd] = [randomUUID(), await startBackEnd()];
  const { child, output, ended } = startCli([
    ...['serve', '--port', '0', '--redis', redis.url, '--key-prefix', keyPrefix, '--shards', '1'],
    ...['--root-timeout-ms', '50', '--forward', backEnd.url, ...flags],
  ]);
  onTestFinished(() => void child.kill('SIGKILL'));
  const says = (pattern: RegExp) => expect.poll(() => output.stderr, PATIENCE).toMatch(pattern);
  await says(/Listening on \S+\n/);
  const { postOtlp } = senderTo(/Listening on (\S+)/.exec(output.stderr)![1]!);
  const buffer = openBuffer(redis, { keyPrefix, shards: 1, groupBy: 'trace' });
  const counts = async () => (await buffer.stats()).sampling;
  return {
    ...{ child, ended, says, backEnd, counts },
    send: (trace: string, span: SpanSpec = {}) => postOtlp(requestOf(trace, span)),
    forwards: (...names: string[]) => expect.poll(() => backEnd.accepted.toSorted(), PATIENCE).toEqual(names.sort()),
  };
}

it('reloads the policies at SIGHUP, and keeps the old ones if the file is bad or gone', async () => {
  const path = fileOf([ERRORS]);
  const server = await serve(['--sampling', path]);
  await server.send('failed before', { status: 'error' });
  await server.forwards('failed before');

  fileOf({ policies: [SLOW], decision_wait: '1s' }, path);
  server.child.kill('SIGHUP');
  await server.says(/decision_wait applies from the next start.\nReloaded .*json. Its policies are now "slow".\n/);

  fileOf([{ ...ERRORS, type: 'status' }], path);
  server.child.kill('SIGHUP');
  await server.says(/old policies stay. \S+json:1:\d+: policies\[0\].type is "status"/);
  rmSync(path);
  server.child.kill('SIGHUP');
  await server.says(/(old policies stay.*json[^]*){2}/);

  await server.send('failed after', { status: 'error' });
  await server.send('slow after', { endMs: 500 });
  await server.send('failed before', { id: 2, parent: 1, name: 'late' });
  await server.forwards('failed before', 'late', 'slow after');
  await expect.poll(server.counts, PATIENCE).toMatchObject({ kept: { traces: 2 }, dropped: { traces: 1 } });
  server.child.kill('SIGINT');
  expect(await server.ended).toMatchObject({ status: 0 });
});

it('still stops at SIGHUP without --sampling', async () => {
  const server = await serve([]);
  server.child.kill('SIGHUP');
  expect((await server.ended).stderr).toContain('Stopping.');
});

it('gives a late span the threshold and the policy of its trace, though the policies have changed', async () => {
  const path = fileOf([HALF]);
  const server = await serve(['--sampling', path, '--record-threshold', '--record-policy']);
  await server.send('early', { traceState: 'ot=rv:ffffffffffffff' });
  await server.forwards('early');
  fileOf([ERRORS], path);
  server.child.kill('SIGHUP');
  await server.says(/Reloaded/);
  await server.send('early', { id: 2, parent: 1, name: 'late', status: 'error' });
  await server.forwards('early', 'late');

  const scope = { attributes: [{ key: 'tailsampling.policy', value: { stringValue: 'half' } }] };
  expect(server.backEnd.requests.map(({ body }) => OtlpRequest.decode(body).toJSON())).toMatchObject(
    ['ot=rv:ffffffffffffff;th:8', 'ot=th:8'].map((traceState) => ({
      resourceSpans: [{ scopeSpans: [{ scope, spans: [{ traceState }] }] }],
    })),
  );
});

it('forwards everything in a dry run, and counts what would have been dropped', async () => {
  const server = await serve(['--sampling', fileOf([ERRORS]), '--sampling-dry-run']);
  await server.send('failed', { status: 'error' });
  await server.send('sound');
  await server.forwards('failed', 'sound');
  expect(await server.counts()).toMatchObject({ kept: { traces: 1 }, dropped: { traces: 1 } });
});

it.each([
  [[], 0, true],
  [['--invert-match', 'veto'], 0, false],
  [['--invert-match', 'negate'], 2, false],
])('with %j, keeps %i traces by a file with invert_match', async (flags, kept, hasNotice) => {
  const noBots = { key: 'bot', value: true, invert_match: true };
  const path = fileOf([ERRORS, { name: 'people', type: 'boolean_attribute', boolean_attribute: noBots }]);
  const input = `${requestOf('bot', { status: 'error', attributes: { bot: true } })}\n${requestOf('person', {})}\n`;
  const { stdout, stderr } = await runCli(['replay', '--sampling', path, ...flags, '-'], { input });
  expect([fromLines(stdout).length, stderr.includes('--invert-match')]).toEqual([kept, hasNotice]);
});

it('says where recorded thresholds cannot be right', async () => {
  const mix = { name: 'mix', type: 'composite', composite: { composite_sub_policy: [HALF] } };
  const path = fileOf({ policies: [mix], sample_on_first_match: true });
  const { stderr } = await runCli(['replay', '--sampling', path, '--record-threshold', '-'], {
    input: requestOf('a', {}),
  });
  expect(stderr).toMatch(/"mix" is a composite.*\nUnder sample_on_first_match/);
});

it('refuses a flag of sampling without --sampling', async () => {
  expect(await runCli(['replay', '--sampling-dry-run', '-'], { input: '' })).toMatchObject({
    status: 2,
    stderr: 'error: --sampling-dry-run needs --sampling.\n',
  });
});
