import type { IncomingMessage } from 'node:http';
import { quote } from '../../errors.js';
import { type OtlpEncoding, writeOtlpResponse, writeOtlpStatus } from '../../formats/otlp/responses.js';
import { grpcCodeOf } from '../grpc/codes.js';
import { checkBearerToken } from './credentials.js';
import { authorizedProject, dsnPath } from './dsn.js';
import { type Receiver, storeOtlp } from './receiver.js';
import { otlpStatusOf, Refusal } from './refusal.js';
import { type HttpCall, type Route, send } from './route.js';

const MEDIA_TYPES = { json: 'application/json', protobuf: 'application/x-protobuf' } as const;
const SENTRY_PATH = dsnPath('integration/otlp/v1/traces');

/** OTLP over HTTP. Every answer takes the encoding of its request. */
export const otlpRoute: Route = {
  name: 'otlp',
  path: /^\/v1\/traces\/?$/,
  methods: ['POST'],

  async answer(call, receiver) {
    checkBearerToken(call.request.headers, receiver.settings);
    await answerOtlp(call, receiver, null);
  },

  describeRefusal(refusal, request) {
    const encoding = encodingOf(request) ?? 'json';
    const bytes = writeOtlpStatus(encoding, { code: grpcCodeOf(refusal), message: refusal.message });
    return { status: otlpStatusOf(refusal), content: { type: MEDIA_TYPES[encoding], bytes } };
  },
};

/** Where a Sentry SDK in OTLP mode sends. The project and the key are those of its DSN. */
export const sentryOtlpRoute: Route = {
  ...otlpRoute,
  path: SENTRY_PATH,

  async answer(call, receiver) {
    await answerOtlp(call, receiver, authorizedProject(call, SENTRY_PATH, receiver.settings));
  },
};

async function answerOtlp(
  { request, response }: HttpCall,
  receiver: Receiver,
  projectId: string | null,
): Promise<void> {
  const encoding = encodingOf(request);
  if (!encoding) {
    const given = quote(request.headers['content-type'] ?? '');
    throw new Refusal(415, `Content-Type must be ${MEDIA_TYPES.json} or ${MEDIA_TYPES.protobuf}, not ${given}.`);
  }
  const partial = await receiver.bodies.withBody(request, (body) => storeOtlp(receiver, body, encoding, projectId));
  send(response, 200, { type: MEDIA_TYPES[encoding], bytes: writeOtlpResponse(encoding, partial) });
}

function encodingOf(request: IncomingMessage): OtlpEncoding | undefined {
  const type = request.headers['content-type']?.split(';')[0]?.trim().toLowerCase();
  if (type === MEDIA_TYPES.json) return 'json';
  return type === MEDIA_TYPES.protobuf || type === 'application/protobuf' ? 'protobuf' : undefined;
}
