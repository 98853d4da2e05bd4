import { isDeepStrictEqual, promisify } from 'node:util';
import { constants, gzip } from 'node:zlib';
import { messageOf, quote, SpansBufferError } from '../../errors.js';
import { describeTlsFailure, type TlsAdvice } from '../../tls.js';
import { censor, type Credentials, readCredentials } from './credentials.js';
import { GrpcTransport } from './grpc-transport.js';
import { HttpTransport } from './http-transport.js';
import type { SinkSettings } from './options.js';
import type { Accepted, Failed, Transport } from './transport.js';

/** A request that did not pass. `problem` is a whole message. */
export type Failure = Omit<Failed, 'explanation' | 'advice'> & { problem: string };
export type Answer = Accepted | Failure;

// Higher levels cost twice the time, for a few percent.
export const GZIP_OPTIONS = { level: constants.Z_BEST_SPEED, memLevel: 9, chunkSize: 256 * 1024 };
const compress = promisify(gzip);

const TRANSPORTS = { http: HttpTransport, grpc: GrpcTransport };
const READ_FILES_EVERY_MS = 1000;
const MAX_EXPLANATION_LENGTH = 300;
const TLS_ADVICE: TlsAdvice = {
  untrusted: 'Name its CA with caFile, or --forward-ca-file',
  needsCertificate: 'Give certFile and keyFile, or --forward-cert-file and --forward-key-file',
  otherName: 'Use that name in the URL',
};

/** Sends OTLP requests with the latest credentials. What it says holds no secret of the headers or the URL. */
export class BackEnd {
  /** For messages. Some back ends have a key in their path, so it has only the origin. */
  readonly name: string;
  #credentials: Credentials;
  #transport: Transport;
  #readAt = performance.now();
  #problemWithFiles = '';

  constructor(private readonly settings: SinkSettings) {
    this.name = `The back end at ${settings.url.origin}`;
    this.#credentials = readCredentials(settings);
    this.#transport = this.#openTransport();
  }

  /** Never rejects. */
  async send(request: Uint8Array): Promise<Answer> {
    const { url, compression } = this.settings;
    try {
      const body = compression === 'gzip' ? await compress(request, GZIP_OPTIONS) : request;
      if (performance.now() - this.#readAt >= READ_FILES_EVERY_MS) this.#readFilesAgain();
      const { headers } = this.#credentials;
      const answer = await this.#transport.send(body, { 'user-agent': 'spans-buffer', ...headers });

      // A back end may repeat the credential that it turns down.
      const clean = (text: string): string => text && shorten(censor(text, url, headers));
      if (answer.kind === 'accepted') return { ...answer, errorMessage: clean(answer.errorMessage) };
      const { explanation, advice, ...failure } = answer;
      const problem = `${this.name} answered ${answer.status}${explanation && `: ${quote(clean(explanation))}`}.`;
      return { ...failure, problem: advice ? `${problem} ${advice}` : problem };
    } catch (error) {
      return { kind: 'unavailable', status: 'none', problem: `${this.name} did not answer: ${causeOf(error, url)}.` };
    }
  }

  #openTransport(): Transport {
    return new TRANSPORTS[this.settings.protocol]({ ...this.settings, tls: this.#credentials.tls });
  }

  /** Goes by content, since Kubernetes swaps a link to a mounted secret, which no watch on the file would see. */
  #readFilesAgain(): void {
    const { tls } = this.#credentials;
    this.#readAt = performance.now();
    try {
      this.#credentials = readCredentials(this.settings);
      this.#problemWithFiles = '';
    } catch (error) {
      const problem = `${messageOf(error)} The files stay in use as they were last read.`;
      if (problem !== this.#problemWithFiles) this.settings.report(new SpansBufferError('INVALID_OPTION', problem));
      this.#problemWithFiles = problem;
    }
    if (isDeepStrictEqual(tls, this.#credentials.tls)) return;
    this.#transport.close();
    this.#transport = this.#openTransport();
  }
}

function shorten(text: string): string {
  return text.length > MAX_EXPLANATION_LENGTH ? `${text.slice(0, MAX_EXPLANATION_LENGTH)}…` : text;
}

function causeOf(error: unknown, url: URL): string {
  const { code = '' } = error as NodeJS.ErrnoException;
  if (code.startsWith('HPE_')) {
    return 'it does not speak HTTP/1.1. Give its port for OTLP over HTTP, or set the protocol to grpc';
  }
  if (code === 'ERR_HTTP2_ERROR' || code.endsWith('NO_APPLICATION_PROTOCOL')) {
    return 'it does not speak HTTP/2. Give its port for gRPC, or set the protocol to http';
  }
  if (code === 'EPROTO' || code.endsWith('WRONG_VERSION_NUMBER')) {
    return 'TLS failed. If it speaks plain HTTP, give an http:// URL';
  }
  if (url.protocol === 'http:' && (code === 'ECONNRESET' || code === 'EPIPE')) {
    return `${messageOf(error)}. If it needs TLS, give an https:// URL`;
  }
  // A name with several addresses fails with a code alone.
  return describeTlsFailure(error, TLS_ADVICE) ?? (messageOf(error) || code);
}
