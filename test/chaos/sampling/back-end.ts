import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { buffer } from 'node:stream/consumers';
import type { Random } from '../../../bench/random.js';
import { OtlpRequest, spansOf } from '../../../scripts/otlp-types.js';
import type { ArrivedSpan, TraceLedger } from './ledger.js';

const REFUSAL_RATE = 0.01;

export type BackEnd = Awaited<ReturnType<typeof startBackEnd>>;

/** Where the gateways forward to. It refuses one request in a hundred, and all while it is down. */
export async function startBackEnd(random: Random, traces: TraceLedger) {
  const server = createServer(async (request, response) => {
    const body = await buffer(request).catch(() => undefined);
    if (!body) return;
    if (backEnd.isDown || random.chance(REFUSAL_RATE)) {
      backEnd.refusals++;
      return void response.writeHead(503).end();
    }
    for (const span of spansOf(OtlpRequest.decode(body))) traces.receive(span as ArrivedSpan);
    response.writeHead(200, { 'content-type': 'application/x-protobuf' }).end();
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const backEnd = {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/v1/traces`,
    isDown: false,
    refusals: 0,
    stop: () => server.close().closeAllConnections(),
  };
  return backEnd;
}
