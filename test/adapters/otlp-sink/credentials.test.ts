import { readFileSync, renameSync, symlinkSync, writeFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import type { OtlpSinkOptions } from '../../../src/otlp.js';
import { PATIENCE } from '../../support/http.js';
import { makeCertificate } from '../../support/redis-tls.js';
import { grpcSinkWith, scratchFile, segmentOf, sinkTo, sinkWith } from './support.js';

const refusalOf = (option: string, message: RegExp) =>
  expect.objectContaining({
    option,
    message: expect.toSatisfy((text: string) => message.test(text) && !text.includes('hunter2')),
  });

describe('a file of headers', () => {
  it.each([
    ['as it is meant', 'authorization=Bearer a,b==\nx-tenant=7\n'],
    ['with a byte-order mark and CRLF', '\ufeffauthorization=Bearer a,b==\r\nx-tenant=7'],
    ['in UTF-16', Buffer.from('\ufeffauthorization=Bearer a,b==\r\nx-tenant=7\r\n', 'utf16le')],
    ['with comments after values', 'authorization="Bearer a,b==" # "new"\nx-tenant=7  # shop'],
    ['with colons, quotes and comments', '# Traces\n\nAuthorization: "Bearer a,b=="\n  X-Tenant = \'7\' \n'],
  ])('is read %s, and wins over the other headers', async (_, content) => {
    const options = { headersFile: scratchFile(content), headers: { 'X-Tenant': '1', other: 'kept' } };
    const { sink, requests } = await sinkWith(undefined, options);
    await sink(segmentOf('a'));
    expect(requests[0].headers).toMatchObject({ authorization: 'Bearer a,b==', 'x-tenant': '7', other: 'kept' });
  });

  it.each([
    ['hunter2', /a name and its value.* in line 1/],
    ['a=b\nhunter2==', /a name and its value.* in line 2/],
    ['{"key": "hunter2"}', /HTTP does not allow, in line 1/],
    ['key=hunter2\nKey=b', /second time, in line 2/],
    ['content-type=hunter2', /cannot set content-type/],
    ['key=Bearer\u00a0hunter2', /not printable ASCII, in line 1/],
    ['# nothing\n', /holds no header/],
  ])('is refused as %j', (content, message) => {
    const headersFile = scratchFile(content);
    expect(() => sinkTo('http://127.0.0.1:1/', { headersFile })).toThrow(refusalOf('headersFile', message));
  });

  it.each([
    ['HTTP', sinkWith],
    ['gRPC', grpcSinkWith],
  ])('is read again over %s when it changes, and the last good one outlasts a bad one', async (_, start) => {
    const headersFile = scratchFile('key=first');
    const { sink, requests, reported } = await start(undefined, { headersFile });
    const keyNow = () => sink(segmentOf('a')).then(() => requests.at(-1)?.headers.key);
    expect(await keyNow()).toBe('first');

    writeFileSync(headersFile, '');
    await expect.poll(() => keyNow().then(() => reported.length), PATIENCE).toBe(1);
    expect([await keyNow(), reported]).toEqual(['first', [expect.stringMatching(/holds no header.*last read/)]]);

    // As Kubernetes changes a mounted secret.
    symlinkSync(scratchFile('key=second'), `${headersFile}.new`);
    renameSync(`${headersFile}.new`, headersFile);
    await expect.poll(keyNow, PATIENCE).toBe('second');
  });

  it('has secrets that stay out of an error', async () => {
    const headersFile = scratchFile('key=hunter2');
    const { sink } = await sinkWith(() => ({ status: 401, body: 'Not hunter2' }), { headersFile });
    await expect(sink(segmentOf('a'))).rejects.toThrow('"Not ***"');
  });
});

it('refuses TLS files that cannot be used, before it connects', () => {
  const [{ cert, key }, other] = [makeCertificate(), makeCertificate()];
  const cases: [Partial<OtlpSinkOptions>, string, RegExp][] = [
    [{ caFile: `${cert}.gone` }, 'caFile', /ENOENT/],
    [{ caFile: key }, 'caFile', /no certificate in PEM form/],
    [{ caFile: scratchFile(readFileSync(cert).subarray(0, 200)) }, 'caFile', /no certificate in PEM form/],
    [{ certFile: cert }, 'keyFile', /is missing/],
    [{ keyFile: key }, 'certFile', /is missing/],
    [{ certFile: cert, keyFile: other.key }, 'keyFile', /cannot be used/],
    [{ certFile: cert, keyFile: '-----BEGIN PRIVATE KEY-----\nhunter2' }, 'keyFile', /path of a file/],
    [{ caFile: cert, url: 'http://127.0.0.1:1/' }, 'caFile', /needs an https/],
  ];
  for (const [options, option, message] of cases) {
    expect(() => sinkTo('https://127.0.0.1:1/', options)).toThrow(refusalOf(option, message));
  }
});
