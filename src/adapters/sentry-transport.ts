// eslint-disable-next-line @typescript-eslint/ban-ts-comment
/** @ts-ignore This form of comment reaches the declarations, which must compile in a program without Sentry. */
import type { BaseTransportOptions, Envelope, Transport, TransportMakeRequestResponse } from '@sentry/core';
import { checkOptionalFunction } from '../buffer/checks.js';
import { BackpressureError, InvalidOptionError } from '../errors.js';
import { type EnvelopeOptions, readEnvelope } from '../formats/sentry/envelope.js';
import type { SpansBuffer } from '../index.js';
import { loadSentry } from '../telemetry/sentry-core.js';
import { backOffHeaders } from './http/refusal.js';
import { Intake, type ReceiverOptions } from './intake.js';
import { ownSpanFilter } from './own-spans.js';
import { countErrorEvents } from './receiver-metrics.js';

export type TransportFactory = (options: BaseTransportOptions) => Transport;

export interface SentryTransportOptions
  extends
    ReceiverOptions,
    Pick<EnvelopeOptions, 'projectId' | 'organizationId' | 'retentionDays' | 'projectNames' | 'errorsAsSpans'> {
  /** Takes everything but spans, such as errors and logs. `Sentry.makeNodeTransport` sends them on to the DSN. */
  forward?: TransportFactory | undefined;
}

// The SDK's own 64 suits HTTP. It sends an envelope per trace, all at once when it flushes, and the buffer joins them.
const MAX_PENDING_ENVELOPES = 10_000;

/** Makes a value for the `transport` option of `Sentry.init` that writes the SDK's spans straight into the buffer. */
export function createSentryTransport(buffer: SpansBuffer, options: SentryTransportOptions = {}): TransportFactory {
  const { organizationId, retentionDays, projectNames, errorsAsSpans = false, forward } = options;
  const readerOptions = { organizationId, retentionDays, projectNames, errorsAsSpans };
  // The SDK swallows whatever a transport's factory throws, so the options are checked before it is called.
  checkOptionalFunction('forward', forward);
  readEnvelope('{}', { ...readerOptions, projectId: options.projectId });
  const intake = new Intake(buffer, 'transport', options);
  const isOwn = ownSpanFilter(buffer.options.keyPrefix);

  async function write(body: string | Uint8Array, projectId: string): Promise<TransportMakeRequestResponse> {
    try {
      const keepsUnended = !!buffer.store.sampling;
      const read = readEnvelope(body, { ...readerOptions, keepsUnended, projectId, received: Date.now() / 1000 });
      countErrorEvents('transport', read);
      await intake.store({ ...read, spans: read.spans.filter((span) => !isOwn(span)) }, projectId);
      return { statusCode: 200 };
    } catch (error) {
      if (error instanceof BackpressureError) {
        return { statusCode: 429, headers: backOffHeaders(error.retryAfterMs, 'backpressure') };
      }
      intake.report(error);
      throw error;
    }
  }

  return (sdkOptions) => {
    const projectId = options.projectId?.toString() ?? projectIn(sdkOptions.url);
    if (projectId === undefined) {
      const error = new InvalidOptionError('projectId', 'is needed when the SDK has a tunnel, which hides its DSN.');
      intake.report(error);
      throw error;
    }

    const toBuffer = loadSentry().then(({ createTransport, suppressTracing }): Transport => {
      let writes = 0;
      const transport = createTransport(
        { ...sdkOptions, bufferSize: sdkOptions.bufferSize ?? MAX_PENDING_ENVELOPES },
        ({ body }) => (writes++, suppressTracing(() => write(body, projectId))),
      );
      return {
        flush: (timeout) => transport.flush(timeout),
        send(envelope) {
          // The SDK starts a write at once or holds the envelope back. Before version 11 it does not count its spans.
          const before = writes;
          const sent = transport.send(envelope);
          const count = countSpans(envelope);
          if (writes === before && count > 0) intake.countDrop({ projectId, reason: 'backpressure', count });
          return sent;
        },
      };
    });
    toBuffer.catch((error: unknown) => intake.report(error));
    return route(toBuffer, forward?.(sdkOptions), errorsAsSpans);
  };
}

/** Sends envelopes of spans to one transport and all others to the second. An error may go to both. */
function route(forSpans: Promise<Transport>, forOthers: Transport | undefined, errorsAsSpans: boolean): Transport {
  return {
    send(envelope: Envelope) {
      // What shares an envelope with a transaction, such as its profile, means nothing without it.
      if (countSpans(envelope) > 0) return forSpans.then((transport) => transport.send(envelope));
      if (errorsAsSpans && envelope[1].some(([{ type }]) => type === 'event')) {
        // `write` has reported a failure, and the SDK is owed the other transport's answer.
        forSpans.then((transport) => transport.send(envelope)).catch(() => {});
      }
      return forOthers?.send(envelope) ?? Promise.resolve({});
    },
    async flush(timeout) {
      const flushed = forSpans.then((transport) => transport.flush(timeout)).catch(() => false);
      return (await Promise.all([flushed, forOthers?.flush(timeout) ?? true])).every(Boolean);
    },
  };
}

function countSpans([, items]: Envelope): number {
  let count = 0;
  for (const [header, payload] of items) {
    if (header.type === 'transaction') count += 1 + ((payload as { spans?: unknown[] }).spans?.length ?? 0);
    if (header.type === 'span') count += typeof header.item_count === 'number' ? header.item_count : 1;
  }
  return count;
}

function projectIn(url: string): string | undefined {
  return /\/api\/([^/]+)\/envelope\//.exec(url)?.[1];
}
