import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { gunzipSync } from 'node:zlib';
import { SPAN } from '../../src/formats/otlp/schema.js';
import type { FleetTrace } from './fleet.js';
import { fieldOf, spansIn } from './traffic.js';

/** For each trace that came out of a contestant, the ids of its spans. */
export type Arrivals = Map<string, Set<string>>;

export type BackEnd = Awaited<ReturnType<typeof startBackEnd>>;

/** It shares the machine with what is measured, so it reads its requests only when it is asked. */
export async function startBackEnd() {
  const unread: Buffer[] = [];
  const arrivals: Arrivals = new Map();
  const server = createServer({ keepAliveTimeout: 0 }, (request, response) => {
    const chunks: Buffer[] = [];
    request.on('data', (chunk: Buffer) => chunks.push(chunk));
    request.on('end', () => {
      unread.push(Buffer.concat(chunks));
      response.writeHead(200, { 'content-type': 'application/x-protobuf' }).end();
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/v1/traces`,
    stop: () => server.close().closeAllConnections(),
    arrivals() {
      for (const body of unread.splice(0)) {
        for (const span of spansIn(gunzipSync(body))) {
          const traceId = fieldOf(span, SPAN.traceId).value().toString('hex');
          const spanId = fieldOf(span, SPAN.spanId).value().toString('hex');
          arrivals.set(traceId, (arrivals.get(traceId) ?? new Set<string>()).add(spanId));
        }
      }
      return arrivals;
    },
  };
}

/** The first of these traces that came in part, or that had to be kept and did not come. */
export function findLoss(traces: FleetTrace[], arrivals: Arrivals, mustBeKept: (trace: FleetTrace) => boolean) {
  const lost = traces.find((trace) => {
    const arrived = arrivals.get(trace.id)?.size;
    return arrived === undefined ? mustBeKept(trace) : arrived !== trace.spans;
  });
  return lost && `${arrivals.get(lost.id)?.size ?? 0} of the ${lost.spans} spans of trace ${lost.id} arrived.`;
}

/** Throws unless all contestants kept the same traces. */
export function checkSameTraces(results: { label: string; kept: Set<string> }[]) {
  for (const one of results) {
    for (const other of results) {
      const id = [...one.kept].find((id) => !other.kept.has(id));
      if (id) throw new Error(`${one.label} kept trace ${id}, and ${other.label} did not.`);
    }
  }
}
