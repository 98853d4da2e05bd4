import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { Readable } from 'node:stream';
import { gunzipSync } from 'node:zlib';
import protobuf from 'protobufjs';
import { spansOf } from '../../scripts/otlp-types.js';
import type { Traffic } from './traffic.js';

// The back end shares the machine with what is measured, so it reads nothing but the ids.
const IdsOfRequest = protobuf
  .parse(
    `syntax = "proto3";
    message Request { repeated ResourceSpans resource_spans = 1; }
    message ResourceSpans { repeated ScopeSpans scope_spans = 2; }
    message ScopeSpans { repeated Span spans = 2; }
    message Span { bytes span_id = 2; }`,
  )
  .root.lookupType('Request');

/** The ids of the spans that came out of a contestant, as OTLP requests or as JSON lines. */
export class Arrivals {
  readonly ids = new Set<string>();

  async startBackEnd(delayMs = 0) {
    // Its connections last through the other contestants' turns.
    const server = createServer({ keepAliveTimeout: 0 }, (request, response) => {
      const chunks: Buffer[] = [];
      request.on('data', (chunk: Buffer) => chunks.push(chunk));
      request.on('end', () => {
        const spans = spansOf(IdsOfRequest.decode(gunzipSync(Buffer.concat(chunks))));
        for (const { spanId } of spans) this.ids.add(spanId.toString('hex'));
        const answer = () => response.writeHead(200, { 'content-type': 'application/x-protobuf' }).end();
        if (delayMs > 0) setTimeout(answer, delayMs);
        else answer();
      });
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}/v1/traces`;
    return { url, stop: () => server.close().closeAllConnections() };
  }

  readLines(output: Readable) {
    let tail = '';
    output.setEncoding('latin1').on('data', (text: string) => {
      const window = tail + text;
      for (const [, id] of window.matchAll(/"span_id":"([\da-f]{16})"/g)) this.ids.add(id!);
      // An id may lie across two reads.
      tail = window.slice(-32);
    });
  }

  /** Throws unless every trace arrived whole or, under sampling, not at all. Returns the share of spans that arrived. */
  check({ traces, spanCount }: Traffic, isSampled: boolean) {
    let total = 0;
    for (const { spanIds, mustBeKept } of traces) {
      const arrived = spanIds.filter((id) => this.ids.has(id)).length;
      const isDropped = isSampled && !mustBeKept && arrived === 0;
      if (arrived < spanIds.length && !isDropped) {
        throw new Error(
          `Only ${arrived} of ${spanIds.length} spans arrived of the trace whose root is ${spanIds.at(-1)}.`,
        );
      }
      total += arrived;
    }
    if (total < this.ids.size) throw new Error(`${this.ids.size - total} spans arrived that were never sent.`);
    return total / spanCount;
  }
}
