import type { RequestListener } from 'node:http';
import { text } from 'node:stream/consumers';
import { afterAll, describe, expect, it } from 'vitest';
import { createHttpHandler, type HttpHandlerOptions } from '../../../src/http.js';
import {
  drain,
  envelopeOf,
  listen,
  messagesOf,
  openBuffer,
  otlpOf,
  otlpSpan,
  senderTo,
  sentrySpan,
  startReceiver,
} from '../../support/http.js';
import { expectedResults, hasInputs, readInput } from '../../support/inputs.js';
import { startRedis } from '../../../scripts/redis.js';

const redis = await startRedis();
afterAll(() => redis.stop());

const receiverWith = (options?: HttpHandlerOptions) => startReceiver(openBuffer(redis), options);

describe('the envelope route', () => {
  it("stores spans under the path's project, whatever the envelope says", async () => {
    const { post, buffer } = await receiverWith({ organizationId: 3, retentionDays: 30 });
    const header = JSON.stringify({ event_id: 'e1', dsn: 'http://key@localhost/99' });
    const before = Date.now() / 1000;

    const response = await post(
      '/api/42/envelope/',
      envelopeOf(sentrySpan('a', { project_id: 5 })).replace('{}', header),
    );

    expect([response.status, await response.json()]).toEqual([200, { id: 'e1' }]);
    const [segment] = await drain(buffer);
    expect(segment.projectId).toBe('42');
    expect(messagesOf(segment)).toMatchObject([{ project_id: 42, organization_id: 3, retention_days: 30 }]);
    expect(messagesOf(segment)[0].received).toBeGreaterThanOrEqual(before);
  });

  it('decodes a project name, and needs no last slash', async () => {
    const { post, buffer } = await receiverWith();
    await post(`/api/${encodeURIComponent('café {a}/b')}/envelope`, envelopeOf('a'));
    expect(await drain(buffer)).toMatchObject([{ projectId: 'café {a}/b' }]);
  });

  it('hands other items to onItem, whose failure costs no span', async () => {
    const seen: string[] = [];
    const { postEnvelope, stored, errors } = await receiverWith({
      async onItem(item, projectId) {
        seen.push(`${projectId} ${item.type} ${item.payload}`);
        throw new Error('no room');
      },
    });

    const response = await postEnvelope(`${envelopeOf('a')}\n{"type":"event"}\n{"message":"boom"}`);

    expect(response.status).toBe(200);
    expect(seen).toEqual(['7 event {"message":"boom"}']);
    expect(errors).toMatchObject([{ message: 'no room' }]);
    expect(await stored()).toEqual(['a']);
  });

  it('keeps the good spans of an envelope and names the bad one', async () => {
    const { postEnvelope, stored, drops } = await receiverWith();

    const response = await postEnvelope(envelopeOf('a', sentrySpan('b', { trace_id: null })));

    expect(response.status).toBe(200);
    expect(await response.json()).toEqual({ rejected_spans: 1, detail: expect.stringMatching(/^Span 1: .*trace_id/) });
    expect(drops).toEqual([{ projectId: '7', reason: 'invalid', count: 1 }]);
    expect(await stored()).toEqual(['a']);
  });

  it.each([
    ['an empty body', '/api/7/envelope/', '', /empty/],
    ['text that is not an envelope', '/api/7/envelope/', 'hello', /header/],
    ['a cut item', '/api/7/envelope/', '{}\n{"type":"span","length":500}\n{}', /500/],
    ['nothing but bad spans', '/api/7/envelope/', envelopeOf(sentrySpan('a', { span_id: 5 })), /span_id/],
    ['a project that is too long', `/api/${'p'.repeat(200)}/envelope/`, envelopeOf('a'), /project/],
    ['a project that is badly encoded', '/api/%ff/envelope/', envelopeOf('a'), /percent-encoded/],
  ])('answers 400 with the cause to %s', async (_, path, body, cause) => {
    const { post, errors } = await receiverWith({ rateLimit: { spans: 100, windowMs: 1000 } });
    const response = await post(path, body);
    expect([response.status, await response.json()]).toEqual([400, { detail: expect.stringMatching(cause) }]);
    expect(errors).toEqual([]);
  });
});

describe('the OTLP route', () => {
  it('answers an empty object on full success, and maps projects with projectOf', async () => {
    const { postOtlp, buffer } = await receiverWith({
      projectOf: (resource) => (resource['service.name'] === 'cart' ? 12 : undefined),
    });

    const response = await postOtlp(otlpOf({ cart: ['a'], mail: ['b'] }), {
      'content-type': 'Application/JSON; charset=utf-8',
    });

    expect([response.status, await response.json()]).toEqual([200, {}]);
    expect((await drain(buffer)).map(({ projectId }) => projectId).sort()).toEqual(['12', 'mail']);
  });

  it('reports what the reader and the buffer turned down as a partial success', async () => {
    const { postOtlp, stored } = await startReceiver(openBuffer(redis, { maxSpanBytes: 2000 }));
    const large = otlpSpan('x'.repeat(3000), { spanId: '00000000000000aa' });

    const response = await postOtlp(otlpOf({ cart: [otlpSpan('bad', { traceId: '' }), 'good', large] }));

    expect(response.status).toBe(200);
    expect(await response.json()).toEqual({
      partialSuccess: {
        rejectedSpans: '2',
        errorMessage: expect.stringMatching(/^Span 0: .*traceId.*; Span "00000000000000aa": .*2000/),
      },
    });
    expect(await stored()).toEqual(['good']);
  });

  it('lists only the first few of many problems', async () => {
    const { postOtlp } = await receiverWith();
    const bad = Array.from({ length: 50 }, () => otlpSpan('bad', { traceId: '' }));
    const response = await postOtlp(otlpOf({ cart: bad }));
    expect(await response.json()).toEqual({ code: 3, message: expect.stringMatching(/Span 4: [^;]+; and 45 more$/) });
  });

  it('refuses bad protobuf with a status in protobuf', async () => {
    const { postOtlp } = await receiverWith();
    const response = await postOtlp(Buffer.from([0x0a, 0x7f, 1]), { 'content-type': 'application/x-protobuf' });
    const status = Buffer.from(await response.arrayBuffer());
    expect([response.status, response.headers.get('content-type')]).toEqual([400, 'application/x-protobuf']);
    // Field 1 is the code, 3 for an invalid argument, and field 2 the message.
    expect([...status.subarray(0, 3)]).toEqual([0x08, 3, 0x12]);
    expect(status.toString()).toMatch(/protobuf/);
  });

  it('names the content types that it takes', async () => {
    const { postOtlp } = await receiverWith();
    const response = await postOtlp('{}', { 'content-type': 'text/plain' });
    expect(response.status).toBe(415);
    expect(await response.text()).toMatch(/application\/json or application\/x-protobuf/);
  });

  it('answers 500 when projectOf throws, and tells only onError why', async () => {
    const { postOtlp, errors } = await receiverWith({
      projectOf() {
        throw new Error('private detail');
      },
    });
    const response = await postOtlp(otlpOf({ cart: ['a'] }));
    expect(response.status).toBe(500);
    expect(await response.text()).not.toContain('private detail');
    expect(errors).toMatchObject([{ message: 'private detail' }]);
  });
});

it.skipIf(!hasInputs)('gives the expected segments for each public envelope and OTLP file', async () => {
  const { postEnvelope, postOtlp, buffer } = await receiverWith();
  const files = expectedResults().filter(([file]) => /^(envelopes|otlp)\//.test(file));
  expect(files.length).toBeGreaterThan(0);

  for (const [file, expected] of files) {
    const response = await (file.startsWith('otlp/') ? postOtlp : postEnvelope)(readInput(file));
    const found = (await drain(buffer)).map((s) => [s.traceId, s.segmentId, s.hasRootSpan, s.spans.length]);
    expect(response.status, file).toBe(200);
    expect(found.sort(), file).toEqual(
      expected.map((s) => [s.trace_id, s.segment_id, s.has_root_span, s.spans]).sort(),
    );
  }
});

describe('beforeBuffer', () => {
  it('scrubs and drops spans, and counts the drops without calling them failures', async () => {
    const { postOtlp, stored, drops } = await receiverWith({
      async beforeBuffer(span) {
        const payload = String(span.payload);
        return payload.includes('healthz') ? null : { ...span, payload: payload.replace('hunter2', '***') };
      },
    });

    const response = await postOtlp(otlpOf({ cart: ['login hunter2', 'healthz', 'healthz'] }));

    expect([response.status, await response.json()]).toEqual([200, {}]);
    expect(await stored()).toEqual(['login ***']);
    expect(drops).toEqual([{ projectId: 'cart', reason: 'filtered', count: 2 }]);
  });

  it.each([
    ['throws', () => JSON.parse('{'), /JSON/],
    ['returns nothing', () => undefined, /beforeBuffer must return a span or null/],
  ])('withholds only the span on which it %s', async (_, fail, message) => {
    const { postEnvelope, stored, drops, errors } = await receiverWith({
      beforeBuffer: (span) => (String(span.payload).includes('secret') ? fail() : span),
    });

    const response = await postEnvelope(envelopeOf('secret', 'plain'));

    expect(await response.json()).toMatchObject({ rejected_spans: 1 });
    expect(await stored()).toEqual(['plain']);
    expect(drops).toEqual([{ projectId: '7', reason: 'hookFailed', count: 1 }]);
    expect(errors).toMatchObject([{ message: expect.stringMatching(message) }]);
  });
});

describe('routing', () => {
  const mount = async (listener: RequestListener) => senderTo(await listen(listener));

  it('answers 404 to another path and 405 to another method', async () => {
    const { url } = await receiverWith();
    const [missing, wrong] = await Promise.all([fetch(`${url}/metrics`), fetch(`${url}/v1/traces`)]);
    expect([missing.status, wrong.status, wrong.headers.get('allow')]).toEqual([404, 405, 'POST']);
  });

  it("passes other paths on to the application's own server", async () => {
    const handler = createHttpHandler(openBuffer(redis));
    const { post, postEnvelope } = await mount((request, response) =>
      handler(request, response, () => response.end('mine')),
    );
    expect(await (await post('/orders', '', { origin: 'https://shop.example' })).text()).toBe('mine');
    expect(await (await postEnvelope(envelopeOf('a'))).json()).toEqual({});
  });

  it('says so when a body parser got to the request first', async () => {
    const errors: Error[] = [];
    const handler = createHttpHandler(openBuffer(redis), { onError: (error) => errors.push(error) });
    const { postOtlp } = await mount((request, response) => void text(request).then(() => handler(request, response)));
    expect((await postOtlp(otlpOf({ cart: ['a'] }))).status).toBe(500);
    expect(errors).toMatchObject([{ message: expect.stringContaining('before body parsers') }]);
  });
});

it.each([
  ['maxBodyBytes', { maxBodyBytes: 0 }],
  ['maxPendingBytes', { maxBodyBytes: 100, maxPendingBytes: 99 }],
  ['readTimeoutMs', { readTimeoutMs: 2 ** 31 }],
  ['allowedOrigins', { allowedOrigins: 'https://shop.example' }],
  ['allowedOrigins', { allowedOrigins: ['shop.example'] }],
  ['allowedOrigins', { allowedOrigins: ['https://*.shop.example'] }],
  ['tunnelPath', { tunnelPath: 'https://shop.example/tunnel' }],
  ['dsnKeys', { dsnKeys: {} }],
  ['dsnKeys', { dsnKeys: { 7: undefined } }],
  ['bearerToken', { bearerToken: '' }],
  ['rateLimit.windowMs', { rateLimit: { spans: 5 } }],
  ['retentionDays', { retentionDays: -1 }],
  ['beforeBuffer', { beforeBuffer: true }],
])('refuses a bad %s by name: %j', (option, options) => {
  expect(() => createHttpHandler(openBuffer(redis), options as HttpHandlerOptions)).toThrow(
    expect.objectContaining({ code: 'INVALID_OPTION', option }),
  );
});
