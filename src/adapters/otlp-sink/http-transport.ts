import http, { type IncomingHttpHeaders, type OutgoingHttpHeaders } from 'node:http';
import https from 'node:https';
import { type OtlpEncoding, readOtlpResponse, readOtlpStatus } from '../../formats/otlp/responses.js';
import {
  type Accepted,
  type Failed,
  failureOf,
  MAX_ANSWER_BYTES,
  type Transport,
  type TransportSettings,
} from './transport.js';

interface HttpAnswer {
  status: number;
  headers: IncomingHttpHeaders;
  body: Buffer;
}

const MAX_REDIRECTS = 3;
const CHECK_URL = 'Check the URL: it must be the full one of OTLP over HTTP, which mostly ends in /v1/traces.';
const ADVICE: Readonly<Record<number, string>> = {
  404: CHECK_URL,
  405: CHECK_URL,
  415: 'It must take OTLP as protobuf. If it cannot take gzip, set the compression to none.',
};

/** OTLP over HTTP/1.1, as protobuf, with a connection for each request that is under way. */
export class HttpTransport implements Transport {
  readonly #client: typeof http | typeof https;
  readonly #agent: http.Agent;

  constructor(private readonly settings: TransportSettings) {
    this.#client = settings.url.protocol === 'https:' ? https : http;
    this.#agent = new this.#client.Agent({ keepAlive: true, ...settings.tls });
  }

  async send(body: Uint8Array, given: OutgoingHttpHeaders): Promise<Accepted | Failed> {
    const headers = {
      ...given,
      'content-type': 'application/x-protobuf',
      'accept-encoding': 'identity',
      ...(this.settings.compression === 'gzip' && { 'content-encoding': 'gzip' }),
    };
    let { url } = this.settings;
    for (let redirects = 0; ; redirects++) {
      const answer = await this.#post(url, body, headers);
      const next = redirects < MAX_REDIRECTS ? redirectOf(answer, url) : undefined;
      if (!next) return meaningOf(answer);
      url = next;
    }
  }

  close(): void {
    this.#agent.maxFreeSockets = 0;
    for (const socket of Object.values(this.#agent.freeSockets).flat()) socket?.destroy();
  }

  #post(url: URL, body: Uint8Array, headers: OutgoingHttpHeaders): Promise<HttpAnswer> {
    const { timeoutMs } = this.settings;
    return new Promise((resolve, reject) => {
      const request = this.#client.request(url, { method: 'POST', agent: this.#agent, headers });
      const timer = setTimeout(() => request.destroy(new Error(`it took over ${timeoutMs} ms`)), timeoutMs).unref();
      let isAnswered = false;
      request.on('socket', (socket) => socket.unref());
      request.on('close', () => clearTimeout(timer));
      request.on('error', (error: NodeJS.ErrnoException) => {
        if (isAnswered) return;
        // A server may close an idle connection just as it is taken up again.
        if (request.reusedSocket && error.code === 'ECONNRESET') resolve(this.#post(url, body, headers));
        else reject(error);
      });
      request.on('response', (response) => {
        isAnswered = true;
        const chunks: Buffer[] = [];
        let size = 0;
        response.on('data', (chunk: Buffer) => {
          chunks.push(chunk);
          if ((size += chunk.length) > MAX_ANSWER_BYTES) response.destroy();
        });
        // The status stands, even if the body is cut short.
        response.on('close', () => {
          resolve({ status: response.statusCode ?? 0, headers: response.headers, body: Buffer.concat(chunks) });
        });
      });
      request.end(body);
    });
  }
}

/** Only 307 and 308 keep a POST's body, and only the same origin may see the headers. */
function redirectOf({ status, headers: { location } }: HttpAnswer, from: URL): URL | undefined {
  if ((status !== 307 && status !== 308) || !location || !URL.canParse(location, from.href)) return undefined;
  const to = new URL(location, from);
  return to.origin === from.origin ? to : undefined;
}

function meaningOf(answer: HttpAnswer): Accepted | Failed {
  const { status, headers, body } = answer;
  if (status >= 300) {
    const advice = status < 400 ? 'This redirect is not followed. Give the URL that it leads to.' : ADVICE[status];
    return { advice, ...failureOf(status, headers, explanationOf(answer)) };
  }
  // A back end's user interface, or a login page, answers 200 on any path.
  if (isWebPage(answer)) {
    return { kind: 'misconfigured', status: 'with a web page', explanation: '', advice: CHECK_URL };
  }
  return { kind: 'accepted', rejectedSpans: 0, errorMessage: '', ...readOtlpResponse(encodingOf(answer), body) };
}

/** OTLP asks for an answer in the request's encoding, but some back ends always give JSON. */
function encodingOf({ headers }: HttpAnswer): OtlpEncoding {
  return /json/i.test(headers['content-type'] ?? '') ? 'json' : 'protobuf';
}

function isWebPage({ headers, body }: HttpAnswer): boolean {
  return /^text\/html/i.test(headers['content-type'] ?? '') && body.toString().trimStart().startsWith('<');
}

/** The message of a `google.rpc.Status`, or else what a proxy wrote. */
function explanationOf(answer: HttpAnswer): string {
  const message = readOtlpStatus(encodingOf(answer), answer.body)?.message;
  if (message) return message;
  const text = answer.body.toString().trim();
  if (isWebPage(answer)) return /<title>([^<]*)/i.exec(text)?.[1] ?? '';
  return /(?!\s)[\p{Cc}\ufffd]/u.test(text) ? '' : text;
}
