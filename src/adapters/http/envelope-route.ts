import type { ServerResponse } from 'node:http';
import { detectRecord } from '../../formats/detect.js';
import { parseDsn } from '../../formats/sentry/dsn.js';
import { readEnvelopeHeader } from '../../formats/sentry/envelope-items.js';
import { type EnvelopeItem, type EnvelopeResult, readEnvelope } from '../../formats/sentry/envelope.js';
import { countErrorEvents } from '../receiver-metrics.js';
import { type BodyLimits, BodyReader } from './body.js';
import { checkDsnKey, needsDsnKey } from './credentials.js';
import { authorizedProject, dsnPath } from './dsn.js';
import { checkOutcome, type Receiver } from './receiver.js';
import { Refusal } from './refusal.js';
import { json, type Route, send } from './route.js';

const PATH = dsnPath('envelope');
const NO_DSN = 'A tunnelled envelope needs a "dsn" in its header, as in https://<key>@<host>/<project>.';

/** Where a Sentry SDK sends, given a DSN that names this server. */
export const envelopeRoute: Route = {
  name: 'envelope',
  path: PATH,
  methods: ['POST'],

  async answer(call, receiver) {
    const projectId = authorizedProject(call, PATH, receiver.settings);
    await receiver.bodies.withBody(call.request, (body) => store(body, projectId, call.response, receiver));
  },
};

/** Where a Sentry SDK sends, given a `tunnel`. Its project and key are then in the envelope's header. */
export function tunnelRoute(path: string, limits: BodyLimits): Route {
  // These bodies are read before their keys are known, so they must not take the room of senders that showed one.
  const unchecked = new BodyReader({ ...limits, maxPendingBytes: limits.maxBodyBytes });
  const bare = (text: string): string => text.replace(/\/$/, '');
  return {
    name: 'tunnel',
    path: { test: (candidate) => bare(candidate) === bare(path) },
    methods: ['POST'],

    async answer({ request, response }, receiver) {
      const needsKey = needsDsnKey(request.headers, receiver.settings);
      await (needsKey ? unchecked : receiver.bodies).withBody(request, (body) => {
        const dsn = parseDsn(readEnvelopeHeader(body).header.dsn);
        if (!dsn) throw new Refusal(400, NO_DSN);
        if (needsKey) checkDsnKey(dsn.publicKey, dsn.projectId, receiver.settings);
        return store(body, dsn.projectId, response, receiver);
      });
    },
  };
}

async function store(body: Buffer, projectId: string, response: ServerResponse, receiver: Receiver): Promise<void> {
  const { buffer, intake, options } = receiver;
  const { organizationId, retentionDays, projectNames, errorsAsSpans, onItem } = options;
  const envelope = readEnvelope(body, {
    projectId,
    organizationId,
    retentionDays,
    projectNames,
    errorsAsSpans,
    keepsUnended: !!buffer.store.sampling,
    received: Date.now() / 1000,
    // Items are handed over even if the spans are then refused: an SDK does not send an envelope twice.
    onItem: onItem && ((item: EnvelopeItem) => intake.notify(() => onItem(item, projectId))),
  });
  checkIsEnvelope(envelope);
  countErrorEvents('http', envelope);
  const partial = checkOutcome(await intake.store(envelope, projectId));
  const { event_id: id } = envelope.header;
  send(
    response,
    200,
    json({
      ...(typeof id === 'string' && { id }),
      ...(partial && { rejected_spans: partial.rejectedSpans, detail: partial.errorMessage }),
    }),
  );
}

/** Any JSON object on one line has the framing of an envelope without items. */
function checkIsEnvelope({ header, spans, rejected, otherItems }: EnvelopeResult): void {
  if (spans.length + rejected.length + otherItems > 0) return;
  const format = detectRecord(header);
  if (format === 'envelope-header') return;
  const hint = format === 'otlp-json' ? 'OTLP goes to /v1/traces.' : 'It needs a header line, and then its items.';
  throw new Refusal(400, `The body is JSON, but not a Sentry envelope. ${hint}`);
}
