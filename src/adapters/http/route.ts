import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import type { Receiver } from './receiver.js';
import type { Refusal } from './refusal.js';

export interface HttpCall {
  request: IncomingMessage;
  response: ServerResponse;
  path: string;
  query: URLSearchParams;
}

export interface Content {
  type: string;
  bytes: Buffer;
}

export interface Route {
  /** Its label in metrics. */
  name: string;
  path: Pick<RegExp, 'test'>;
  methods: readonly string[];
  /** Sends the answer of success, or throws. */
  answer(call: HttpCall, receiver: Receiver): Promise<void>;
  /** For a protocol with statuses and an error format of its own. */
  describeRefusal?(refusal: Refusal, request: IncomingMessage): { status: number; content: Content };
}

export function json(value: unknown): Content {
  return { type: 'application/json', bytes: Buffer.from(`${JSON.stringify(value)}\n`) };
}

export function send(response: ServerResponse, status: number, content: Content, headers?: OutgoingHttpHeaders): void {
  response.writeHead(status, {
    ...headers,
    'content-type': content.type,
    'content-length': content.bytes.length,
    'x-content-type-options': 'nosniff',
  });
  response.end(content.bytes);
}
