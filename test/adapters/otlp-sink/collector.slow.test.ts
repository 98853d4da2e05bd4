import { spawn } from 'node:child_process';
import { copyFileSync } from 'node:fs';
import { beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { startBackEnd } from '../../support/back-end.js';
import { skipWithoutCollector } from '../../support/collector.js';
import { PATIENCE } from '../../support/http.js';
import { type Certificate, makeCertificate } from '../../support/redis-tls.js';
import { numbered, scratchFile, segmentOf, sinkTo } from './support.js';

beforeEach(skipWithoutCollector);

describe.each(['grpc', 'http'] as const)('a real Collector, over %s,', (protocol) => {
  /** It passes each request on to a back end, and answers as that does. */
  async function startCollector(receiver: object = {}, answer?: Parameters<typeof startBackEnd>[0]) {
    const backEnd = await startBackEnd(answer);
    const direct = { sending_queue: { enabled: false }, retry_on_failure: { enabled: false } };
    const config = {
      receivers: { otlp: { protocols: { [protocol]: { endpoint: '127.0.0.1:0', ...receiver } } } },
      exporters: { otlp_http: { endpoint: backEnd.origin, ...direct } },
      service: {
        telemetry: { metrics: { level: 'none' } },
        pipelines: { traces: { receivers: ['otlp'], exporters: ['otlp_http'] } },
      },
    };
    const child = spawn(process.env.OTELCOL!, ['--config', scratchFile(JSON.stringify(config))]);
    onTestFinished(() => void child.kill('SIGKILL'));
    let log = '';
    child.stderr.on('data', (text) => (log += text));
    await vi.waitFor(() => expect(log).toContain('Everything is ready'), PATIENCE);
    const [, port] = /Starting \w+ server.*"127\.0\.0\.1:(\d+)"/.exec(log)!;
    const urlOf = (origin: string) => `${origin}:${port}${protocol === 'http' ? '/v1/traces' : ''}`;
    return { ...backEnd, plainUrl: urlOf('http://127.0.0.1'), tlsUrl: urlOf('https://localhost') };
  }

  const tlsOf = ({ cert, key }: Certificate) => ({ cert_file: cert, key_file: key });

  /** What the sink says first of a segment that it cannot deliver. */
  async function complaintOf(...[url, options]: Parameters<typeof sinkTo>) {
    const { sink, reported } = sinkTo(url, { protocol, retryForMs: 100, ...options });
    const error = await sink(segmentOf('lost')).catch((error: Error) => error);
    expect(error).toMatchObject({ code: 'BACK_END_FAILED' });
    return reported[0] ?? String(error);
  }

  it.each(['gzip', 'none'] as const)(
    'takes more than its limit on a request, with compression %s',
    async (compression) => {
      const limit = protocol === 'grpc' ? { max_recv_msg_size_mib: 1 } : { max_request_body_size: 2 ** 20 };
      const { plainUrl, accepted } = await startCollector(limit);
      const { sink, reported } = sinkTo(plainUrl, { protocol, compression, maxRequestBytes: 2 ** 23 });
      await sink(segmentOf(...numbered(300, 10_000)));
      expect([accepted.sort(), reported]).toEqual([numbered(300, 10_000).sort(), []]);
    },
  );

  it("passes on its own back end's throttling, and its refusal of one segment", async () => {
    const { plainUrl, requests } = await startCollector({}, ({ names }) => {
      if (requests.length === 1) return 429;
      return names.includes('poison') ? 400 : 200;
    });
    const { outcomes, reported } = sinkTo(plainUrl, { protocol });
    expect(await outcomes([segmentOf('a'), segmentOf('poison')])).toEqual(['ok', 'UNDELIVERABLE']);
    expect(reported).toEqual([expect.stringMatching(/answered (429|RESOURCE_EXHAUSTED).*Trying again/)]);
  });

  it('is trusted by its CA, and a mistake in TLS is named', async () => {
    const server = makeCertificate();
    const { plainUrl, tlsUrl, accepted } = await startCollector({ tls: tlsOf(server) });
    await sinkTo(tlsUrl, { protocol, caFile: server.cert }).sink(segmentOf('a'));

    expect(await complaintOf(tlsUrl)).toMatch(/TLS failed: self.signed.*caFile/);
    expect(await complaintOf(tlsUrl.replace('localhost', '127.0.0.1'), { caFile: server.cert })).toMatch(/that name/);
    expect(await complaintOf(plainUrl)).toMatch(/https/i);
    expect(accepted).toEqual(['a']);
  });

  it('without TLS is named as such', async () => {
    expect(await complaintOf((await startCollector()).tlsUrl)).toMatch(/give an http:\/\/ URL/);
  });

  it("wants the client's certificate, and gets the new one when its files change", async () => {
    const [server, client, stranger] = [makeCertificate(), makeCertificate('client'), makeCertificate('client')];
    const { tlsUrl, accepted } = await startCollector({ tls: { ...tlsOf(server), client_ca_file: client.cert } });
    // The server's alert can lose the race against its hanging up.
    await expect.poll(() => complaintOf(tlsUrl, { caFile: server.cert }), PATIENCE).toMatch(/certFile/);

    const { sink, reported } = sinkTo(tlsUrl, {
      protocol,
      caFile: server.cert,
      certFile: stranger.cert,
      keyFile: stranger.key,
    });
    const sent = sink(segmentOf('a'));
    await expect.poll(() => reported.length, PATIENCE).toBeGreaterThan(0);
    copyFileSync(client.cert, stranger.cert);
    copyFileSync(client.key, stranger.key);

    await sent;
    expect(accepted).toEqual(['a']);
  });
});
