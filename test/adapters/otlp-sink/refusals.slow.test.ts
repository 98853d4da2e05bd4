import { describe, expect, it } from 'vitest';
import type { Received } from '../../support/back-end.js';
import { PATIENCE } from '../../support/http.js';
import { encode, RpcStatus } from '../../../scripts/otlp-types.js';
import { numbered, segmentOf, type sinkTo, sinkWith } from './support.js';

const hasPoison = ({ names }: Received) => names.includes('poison');

/** Sends a new segment every few milliseconds until `work` is over. */
async function amidTraffic<T>({ outcomes }: ReturnType<typeof sinkTo>, work: Promise<T>) {
  const others: Promise<string[]>[] = [];
  const timer = setInterval(() => others.push(outcomes([segmentOf('other')])), 20);
  const result = await work.finally(() => clearInterval(timer));
  return { result, others: (await Promise.all(others)).flat() };
}

/** Says yes to this share of the questions, in a seeded order. */
function chance(share: number) {
  let state = 22;
  return () => (state = (state * 48271) % 0x7fffffff) / 0x7fffffff < share;
}

describe("a segment's fault", () => {
  it.each([400, 413, 422])('is narrowed down after a %i, and the others arrive once', async (status) => {
    const { outcomes, accepted, requests } = await sinkWith((request) => (hasPoison(request) ? status : 200));
    const names = numbered(64).with(0, 'poison').with(20, 'poison');

    const codes = await outcomes(names.map((name) => segmentOf(name)));

    expect(codes).toEqual(names.map((name) => (name === 'poison' ? 'UNDELIVERABLE' : 'ok')));
    expect(accepted.sort()).toEqual(names.filter((name) => name !== 'poison').sort());
    expect(requests.length).toBeLessThan(40);
  });

  it("is shown by five refusals of it alone, and has the back end's reason", async () => {
    const refusal = { status: 400, body: encode(RpcStatus, { message: 'bad\x1b[0m name' }) };
    const { sink, requests } = await sinkWith((request) => (hasPoison(request) ? refusal : 200));
    void sink(segmentOf('b'));
    await expect(sink(segmentOf('a', 'poison'))).rejects.toMatchObject({
      code: 'UNDELIVERABLE',
      message: expect.stringContaining('answered 400: "bad\\u001b[0m name"'),
    });
    expect(requests.filter(({ names }) => names.join() === 'a,poison')).toHaveLength(5);
  });

  it('is shown after a 500 by other spans that pass between its tries', async () => {
    const backEnd = await sinkWith((request) => (hasPoison(request) ? 500 : 200));
    const { result, others } = await amidTraffic(backEnd, backEnd.outcomes([segmentOf('poison')]));
    expect([result, new Set(others)]).toEqual([['UNDELIVERABLE'], new Set(['ok'])]);
  });

  it('is found among 500s that pass', async () => {
    const fails = chance(0.2);
    const backEnd = await sinkWith((request) => (hasPoison(request) ? 400 : fails() ? 500 : 200));
    const { result, others } = await amidTraffic(backEnd, backEnd.outcomes([segmentOf('poison')]));
    expect([result, others.includes('UNDELIVERABLE')]).toEqual([['UNDELIVERABLE'], false]);
  });

  it('is a payload that cannot be written as OTLP', async () => {
    const { outcomes, accepted } = await sinkWith();
    const opaque = segmentOf('a', 'b');
    opaque.spans[1].payload = Buffer.from('SELECT 1');
    expect(await outcomes([opaque, segmentOf('c')])).toEqual(['UNDELIVERABLE', 'ok']);
    expect(accepted.sort()).toEqual(['a', 'c']);
  });

  it("is not its size: one over the back end's limit arrives in parts", async () => {
    const { sink, accepted } = await sinkWith(({ body }) => (body.length > 3000 ? 413 : 200));
    await sink(segmentOf(...numbered(50, 300)));
    expect(accepted.sort()).toEqual(numbered(50, 300).sort());
  });

  it('is not a 500 that was the last of an outage', async () => {
    const { outcomes, requests } = await sinkWith(() => (requests.length <= 2 ? 500 : 200));
    expect(await outcomes([segmentOf('a'), segmentOf('b')])).toEqual(['ok', 'ok']);
  });
});

describe("the back end's fault deletes no segment", () => {
  it.each([500, 400])('when it answers %i to a third of the requests at random', async (status) => {
    const fails = chance(1 / 3);
    const { outcomes } = await sinkWith(() => (fails() ? status : 200), { maxRequestBytes: 600 });
    const codes = await outcomes(numbered(400).map((name) => segmentOf(name)));
    expect(codes).not.toContain('UNDELIVERABLE');
    expect(codes.filter((code) => code === 'ok').length).toBeGreaterThan(390);
  });

  it('when one of its shards answers 500 for a few seconds, while the others work', async () => {
    const failsUntil = Date.now() + 3000;
    const backEnd = await sinkWith((request) => (hasPoison(request) && Date.now() < failsUntil ? 500 : 200));
    expect((await amidTraffic(backEnd, backEnd.outcomes([segmentOf('poison')]))).result).toEqual(['ok']);
  });

  it('when it takes one request in the midst of its 500s', async () => {
    const { outcomes, requests } = await sinkWith(() => (requests.length === 2 ? 200 : 500));
    expect((await outcomes([segmentOf('a'), segmentOf('b')])).sort()).toEqual(['BACK_END_FAILED', 'ok']);
  });

  it('when it takes one request in the midst of its 400s, and refuses new spans after that', async () => {
    const { outcomes, requests } = await sinkWith(() => (requests.length === 2 ? 200 : 400));
    const first = outcomes([segmentOf('a'), segmentOf('b')]);
    await expect.poll(() => requests.length, PATIENCE).toBeGreaterThan(2);
    void outcomes([segmentOf('c')]);
    expect((await first).sort()).toEqual(['BACK_END_FAILED', 'ok']);
  });
});

describe("the operator's fault keeps every segment", () => {
  const page = { headers: { 'content-type': 'text/html' }, body: '<!doctype html><title>Traces</title>' };

  it.each([
    [401, /credentials/],
    [403, /credentials/],
    [404, /Check the URL/],
    [405, /Check the URL/],
    [415, /gzip/],
    [501, /answered 501/],
    [{ status: 302, headers: { location: '/login' } }, /redirect/],
    [page, /web page/],
  ])('after %j, which is neither retried nor narrowed', async (answer, cause) => {
    const { sink, requests } = await sinkWith(() => answer);
    const errors = await Promise.all(['a', 'b'].map((name) => sink(segmentOf(name)).catch((error: Error) => error)));
    expect(errors).toMatchObject(Array(2).fill({ code: 'BACK_END_FAILED', message: expect.stringMatching(cause) }));
    expect(requests).toHaveLength(1);
  });

  it.each([400, 413, 500])('behind a back end that answers %i to every request with spans', async (status) => {
    const { outcomes } = await sinkWith(({ names }) => (names.length > 0 ? status : 200));
    expect(await outcomes([segmentOf('a'), segmentOf('b')])).toEqual(['BACK_END_FAILED', 'BACK_END_FAILED']);
  });

  it('without a request for each', async () => {
    const { outcomes, requests } = await sinkWith(({ names }) => (names.length > 0 ? 400 : 200));
    const codes = await outcomes(numbered(1000).map((name) => segmentOf(name)));
    expect(new Set(codes)).toEqual(new Set(['BACK_END_FAILED']));
    expect(requests.length).toBeLessThan(20);
  });
});
