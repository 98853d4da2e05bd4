// A forwarder with no buffer: it decodes and encodes each request with protobufjs, and compresses as the sink does.
import { createServer, type IncomingMessage, request } from 'node:http';
import type { AddressInfo } from 'node:net';
import { promisify } from 'node:util';
import { gzip } from 'node:zlib';
import { GZIP_OPTIONS } from '../../src/adapters/otlp-sink/back-end.js';
import { OtlpRequest } from '../../scripts/otlp-types.js';

const url = process.argv[2]!;
const headers = { 'content-type': 'application/x-protobuf', 'content-encoding': 'gzip' };

async function forward(sent: Buffer) {
  const body = await promisify(gzip)(OtlpRequest.encode(OtlpRequest.decode(sent)).finish(), GZIP_OPTIONS);
  const answer = await new Promise<IncomingMessage>((resolve, reject) => {
    request(url, { method: 'POST', headers }, resolve).on('error', reject).end(body);
  });
  return answer.resume().statusCode!;
}

const server = createServer((incoming, response) => {
  const chunks: Buffer[] = [];
  incoming.on('data', (chunk: Buffer) => chunks.push(chunk));
  incoming.on('end', async () => response.writeHead(await forward(Buffer.concat(chunks))).end());
});
server.listen(0, '127.0.0.1', () => {
  console.error(`Listening on http://127.0.0.1:${(server.address() as AddressInfo).port}`);
});
process.on('SIGTERM', () => process.exit());
