import { describe, expect, it } from 'vitest';
import { startBackEnd, startGrpcBackEnd } from '../support/back-end.js';
import { envelopeOf, otlpOf, otlpSpan } from '../support/http.js';
import { encode, OtlpResponse, protobufOf } from '../../scripts/otlp-types.js';
import { PATIENTLY, runCli, startCli } from './support.js';

const replay = (url: string, input: string | Buffer, ...flags: string[]) =>
  runCli(['replay', '--forward', url, ...flags], { input });
const numbered = (count: number) => Array.from({ length: count }, (_, index) => `span ${index}`);

describe('replay --forward', () => {
  it('sends OTLP unchanged, after an outage too, and prints nothing', async () => {
    const answers = [503];
    const { url, requests } = await startBackEnd(() => answers.shift());
    const request = protobufOf(otlpOf({ cart: ['a'] }));
    expect(await replay(url, request)).toMatchObject({
      status: 0,
      stdout: '',
      stderr: expect.stringContaining('delivered 1 in 1'),
    });
    expect(requests.map(({ body }) => body)).toEqual([request, request]);
  });

  it("sends Sentry's spans, over gRPC", async () => {
    const { url, accepted } = await startGrpcBackEnd();
    const { status } = await replay(url, envelopeOf('a', 'b'), '--forward-protocol', 'grpc', '--project-id', '7');
    expect([status, accepted.sort()]).toEqual([0, ['a', 'b']]);
  });

  it('evicts nothing from a segment over the cap', async () => {
    const { url, accepted } = await startBackEnd();
    const root = otlpSpan('root');
    const children = numbered(30).map((name) => otlpSpan(name, { traceId: root.traceId, parentSpanId: root.spanId }));
    const { status } = await replay(url, otlpOf({ cart: [root, ...children] }), '--max-segment-spans', '10');
    expect([status, accepted.length]).toEqual([0, 31]);
  });

  it('counts what the back end refuses or rejects as undelivered', async () => {
    const partial = { body: encode(OtlpResponse, { partialSuccess: { rejectedSpans: 1, errorMessage: 'too old' } }) };
    const { url } = await startBackEnd(({ names }) =>
      names.includes('poison') ? 400 : names.includes('old') ? partial : 200,
    );
    const { status, stderr } = await replay(url, otlpOf({ cart: ['a', 'poison', 'old'] }));
    expect(status).toBe(1);
    expect(stderr).toMatch(/Segment "\w+" of trace "\w+": .*answered 400/);
    expect(stderr).toMatch(/read 3, delivered 1 in 2 segments.*undelivered 2/);
  });

  it.each([
    [3, /delivered 0 in 0 segments.*undelivered 3/],
    [3000, /took 0 segments. The rest of the input was not sent/],
  ])('gives up on %i spans for a wrong credential, and says why', async (count, summary) => {
    const { url } = await startBackEnd(() => 401);
    const { status, stderr } = await replay(url, otlpOf({ cart: numbered(count) }), '--forward-concurrency', '1');
    expect(status).toBe(1);
    expect(stderr.match(/answered 401/g)).toHaveLength(1);
    expect(stderr).toMatch(summary);
  });

  it('waits out a failing back end while its input is live', async () => {
    const answers = [401, 401];
    const { url, accepted } = await startBackEnd(() => answers.pop());
    const { child, ended } = startCli(['replay', '--forward', url, '--live', '--root-timeout-ms', '1']);
    child.stdin.write(`${otlpOf({ cart: ['a'] })}\n${otlpOf({ cart: ['b'] })}\n`);
    await expect.poll(() => accepted, PATIENTLY).toContain('a');
    child.stdin.end();
    expect([(await ended).status, accepted.sort()]).toEqual([0, ['a', 'b']]);
  });
});
