// Vitest's global setup. The test files share one broker, which starts when the first of them asks for its address.
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { TestProject } from 'vitest/node';
import type { TestKafka } from '../../scripts/kafka.js';

declare module 'vitest' {
  interface ProvidedContext {
    /** A GET answers with the shared broker's address. */
    sharedKafkaUrl: string;
  }
}

export default async function setUp(project: TestProject) {
  let starting: Promise<TestKafka> | undefined;
  const server = createServer((_, response) => {
    starting ??= import('../../scripts/kafka.js').then(({ startKafka }) => startKafka());
    starting.then(
      ({ brokers }) => response.end(brokers.join()),
      (error) => response.writeHead(500).end(String(error)),
    );
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  project.provide('sharedKafkaUrl', `http://127.0.0.1:${(server.address() as AddressInfo).port}`);

  return async () => {
    server.close();
    await (await starting?.catch(() => undefined))?.stop();
  };
}
