import { setTimeout as sleep } from 'node:timers/promises';
import { inspect } from 'node:util';
import { describe, expect, it } from 'vitest';
import { createOtlpSink, type OtlpSinkOptions } from '../../../src/otlp.js';
import { startBackEnd } from '../../support/back-end.js';
import { PATIENCE } from '../../support/http.js';
import { encode, OtlpResponse, RpcStatus } from '../../../scripts/otlp-types.js';
import { numbered, segmentOf, sinkWith } from './support.js';

describe('requests', () => {
  it.each([
    [undefined, 'gzip'],
    ['none', undefined],
  ] as const)('gather segments, with the headers and compression %s', async (compression, encoding) => {
    const { outcomes, requests } = await sinkWith(undefined, { headers: { 'X-Key': 'k' }, compression });

    expect(await outcomes([segmentOf('a', 'b'), segmentOf(), segmentOf('c')])).toEqual(['ok', 'ok', 'ok']);

    const headers = { 'x-key': 'k', 'content-type': 'application/x-protobuf' };
    expect(requests).toMatchObject([{ path: '/v1/traces', names: ['a', 'b', 'c'], headers }]);
    expect(requests[0].headers['content-encoding']).toBe(encoding);
  });

  it('stay within their size and number, and carry a larger segment in parts', async () => {
    let [running, most] = [0, 0];
    const { sink, requests, accepted } = await sinkWith(
      async () => {
        most = Math.max(most, ++running);
        await sleep(5);
        running--;
        return undefined;
      },
      { maxRequestBytes: 5000, concurrency: 2 },
    );
    const names = [...numbered(100, 300), 'x'.repeat(6000)];

    await sink(segmentOf(...names));

    expect(accepted.sort()).toEqual(names.sort());
    expect(requests.filter(({ body }) => body.length > 5000)).toMatchObject([{ names: ['x'.repeat(6000)] }]);
    expect(requests.length).toBeLessThan(15);
    expect(most).toBeLessThanOrEqual(2);
  });

  it('are awaited: a slow back end costs no retry, and the callback waits for its answer', async () => {
    let accept = (): void => {};
    const { sink, requests } = await sinkWith(() => new Promise((resolve) => (accept = () => resolve(200))), {
      retryForMs: 10,
    });
    const sent = sink(segmentOf('a'));
    await expect.poll(() => requests.length, PATIENCE).toBe(1);

    expect(await Promise.race([sent, sleep(100, 'waiting')])).toBe('waiting');
    accept();
    await sent;
    expect(requests).toHaveLength(1);
  });

  it('leave out a segment whose signal has aborted', async () => {
    const { sink, accepted } = await sinkWith();
    const controller = new AbortController();
    const [lost, kept] = [sink(segmentOf('lost'), controller), sink(segmentOf('kept'))];
    controller.abort(new Error('The lease is lost'));

    await expect(lost).rejects.toThrow('The lease is lost');
    await kept;
    expect(accepted).toEqual(['kept']);
  });

  it('are not awaited past the abort of a signal that is made on demand', async () => {
    const { sink } = await sinkWith(() => new Promise(() => {}));
    const context = {
      get signal() {
        return AbortSignal.abort(new Error('The lease is lost'));
      },
    };
    await expect(sink(segmentOf('a'), context)).rejects.toThrow('The lease is lost');
  });
});

describe('a back end that is unavailable', () => {
  it.each([429, 502, 503, 504, 'reset'] as const)('gets the request again after %s', async (failure) => {
    const answers = [failure];
    const { sink, requests, reported } = await sinkWith(() => answers.pop());
    await sink(segmentOf('a'));
    expect(requests).toMatchObject([{ names: ['a'] }, { names: ['a'] }]);
    expect(reported).toEqual([expect.stringMatching(/(answered \d+|did not answer).*Trying again/)]);
  });

  it('gets the request again after the timeout', async () => {
    let isFirst = true;
    const hangOnce = () => (isFirst ? new Promise<undefined>(() => (isFirst = false)) : undefined);
    const { sink, reported } = await sinkWith(hangOnce, { timeoutMs: 300 });
    await sink(segmentOf('a'));
    expect(reported[0]).toMatch(/over 300 ms/);
  });

  it.each([
    ['seconds', () => '1'],
    ['a date', () => new Date(Date.now() + 2000).toUTCString()],
  ])('gets no request at all before a Retry-After in %s', async (_, retryAfter) => {
    const { sink, requests, reported } = await sinkWith(() =>
      requests.length === 1 ? { status: 429, headers: { 'retry-after': retryAfter() } } : 200,
    );
    const first = sink(segmentOf('a'));
    await expect.poll(() => reported.length, PATIENCE).toBe(1);

    await Promise.all([first, sink(segmentOf('b'))]);

    expect(requests).toHaveLength(3);
    expect(requests[1].at - requests[0].at).toBeGreaterThanOrEqual(990);
  });

  it('has its segments handed back after retryForMs, those that were never sent too', async () => {
    const { outcomes } = await sinkWith(() => ({ status: 503, headers: { 'retry-after': '3600' } }), {
      retryForMs: 100,
      maxRequestBytes: 1,
      concurrency: 1,
    });
    expect(await outcomes([segmentOf('a'), segmentOf('b')])).toEqual(['BACK_END_FAILED', 'BACK_END_FAILED']);
  });

  it('for one request alone still gets the others', async () => {
    const { sink, requests, accepted } = await sinkWith(({ names }) => (names.includes('stuck') ? 503 : 200));
    const controller = new AbortController();
    const stuck = sink(segmentOf('stuck'), controller).catch(() => 'aborted');
    await expect.poll(() => requests.length, PATIENCE).toBeGreaterThan(0);

    await sink(segmentOf('a'));

    controller.abort();
    expect([accepted, await stuck]).toEqual([['a'], 'aborted']);
  });
});

describe('a partial success', () => {
  const partialSuccess = { rejectedSpans: '1', errorMessage: 'too old' };

  it.each([
    ['protobuf', { body: encode(OtlpResponse, { partialSuccess }) }],
    ['JSON', { body: JSON.stringify({ partialSuccess }), headers: { 'content-type': 'application/json' } }],
  ])('in %s is reported, and not retried', async (_, reply) => {
    const { sink, requests, reported } = await sinkWith(() => reply);
    await sink(segmentOf('a', 'b'));
    expect([requests.length, reported]).toEqual([1, [expect.stringMatching(/rejected 1 .*"too old"/)]]);
  });
});

describe('a redirect', () => {
  it.each([307, 308])('with %i is followed within the origin', async (status) => {
    const moved = { status, headers: { location: '/moved' } };
    const { sink, requests } = await sinkWith(({ path }) => (path === '/moved' ? 200 : moved), {
      headers: { key: 'k' },
    });
    await sink(segmentOf('a'));
    expect(requests[1]).toMatchObject({ path: '/moved', names: ['a'], headers: { key: 'k' } });
  });

  it('is not followed to another origin, or in a circle', async () => {
    const other = await startBackEnd();
    for (const location of [other.url, '/v1/traces']) {
      const { sink } = await sinkWith(() => ({ status: 307, headers: { location } }));
      await expect(sink(segmentOf('a'))).rejects.toThrow(/307.*redirect/);
    }
    expect(other.requests).toEqual([]);
  });
});

describe('secrets', () => {
  it('of the headers and the URL stay out of an error, even if the back end repeats them', async () => {
    const { origin, requests } = await startBackEnd(({ path, headers }) => {
      const message = `No: ${path} ${headers.authorization} hunter2 ${String(headers['x-key']).split(' ')[1]}`;
      return { status: 401, body: encode(RpcStatus, { message }) };
    });
    const url = `${origin.replace('//', '//me:hunter2@')}/hunter3hunter3hunter3?key=hunter4`;
    const sink = createOtlpSink({ url, headers: { 'x-key': 'Token hunter5' } });

    const error = await sink(segmentOf('a')).catch((error: Error) => error);

    expect(requests[0].headers.authorization).toBe(`Basic ${btoa('me:hunter2')}`);
    expect(error?.message).toMatch(/answered 401: "No: .*credentials/);
    expect(inspect(error)).not.toMatch(new RegExp(`hunter|${btoa('me:hunter2')}`));
  });

  it.each([
    ['url', { url: 'localhost:4318/hunter2' }],
    ['url', { url: 'http://me:hunter2%@127.0.0.1/' }],
    ['headers', { headers: { key: 'hunter2\r\nx: y' } }],
    ['headers', { headers: { 'Bearer hunter2': '' } }],
    ['headers', { headers: { key: undefined } }],
    ['headers', { headers: new Map([['key', 'hunter2']]) }],
    ['headers', { headers: { 'Content-Type': 'hunter2' } }],
    ['compression', { compression: 'zip' }],
    ['concurrency', { concurrency: 0 }],
  ])('stay out of the refusal of a bad %s: %j', (option, options) => {
    expect(() => createOtlpSink({ url: 'http://127.0.0.1:1/', ...options } as OtlpSinkOptions)).toThrow(
      expect.objectContaining({ option, message: expect.not.stringContaining('hunter2') }),
    );
  });
});
