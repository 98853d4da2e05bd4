import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import type { Segment } from '../../../src/index.js';
import { createOtlpSink, type OtlpSinkOptions, readOtlpJson } from '../../../src/otlp.js';
import { startBackEnd, startGrpcBackEnd } from '../../support/back-end.js';
import { hexId, otlpOf } from '../../support/http.js';

export function segmentOf(...names: string[]): Segment {
  const spans = readOtlpJson(otlpOf({ cart: names }), { payload: 'otlp' }).spans.map((span) => ({
    ...span,
    projectId: undefined,
    parentSpanId: null,
    payload: Buffer.from(span.payload),
  }));
  const state = { hasRootSpan: true, isContinuation: false, droppedSpans: 0, deliveryId: hexId(8), attempt: 1 };
  return { projectId: 'cart', traceId: hexId(16), segmentId: hexId(8), ...state, spans };
}

export function numbered(count: number, padding = 0) {
  return Array.from({ length: count }, (_, index) => `span ${index}`.padEnd(padding));
}

/** A sink, its back end, and what it reported. */
export async function sinkWith(answer?: Parameters<typeof startBackEnd>[0], options: Partial<OtlpSinkOptions> = {}) {
  const backEnd = await startBackEnd(answer);
  return { ...backEnd, ...sinkTo(backEnd.url, options) };
}

export async function grpcSinkWith(
  answer?: Parameters<typeof startGrpcBackEnd>[0],
  options: Partial<OtlpSinkOptions> = {},
) {
  const backEnd = await startGrpcBackEnd(answer);
  return { ...backEnd, ...sinkTo(backEnd.url, { protocol: 'grpc', ...options }) };
}

export function sinkTo(url: string, options: Partial<OtlpSinkOptions> = {}) {
  const reported: string[] = [];
  const sink = createOtlpSink({ url, onError: ({ message }) => reported.push(message), ...options });
  /** Gives each segment's error code, or `ok`. */
  const outcomes = (segments: Segment[]) =>
    Promise.all(
      segments.map((segment) =>
        sink(segment).then(
          () => 'ok',
          ({ code }) => code as string,
        ),
      ),
    );
  return { sink, outcomes, reported };
}

/** The path of a file that lasts as long as the test. */
export function scratchFile(content: string | Buffer) {
  const folder = mkdtempSync(join(tmpdir(), 'sink-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  writeFileSync(join(folder, 'file'), content);
  return join(folder, 'file');
}
