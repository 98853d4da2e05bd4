import { availableParallelism } from 'node:os';
import { defineConfig } from 'vitest/config';

/** What `npm run test:quick` leaves out: files that start brokers or programs, wait for timers, or run for long. */
const SLOW = [
  '**/*.slow.test.ts',
  'test/adapters/examples.test.ts',
  'test/adapters/http/{body,sdks}.test.ts',
  'test/adapters/otlp-sink/sink.test.ts',
  'test/adapters/sentry-transport.test.ts',
  'test/bench/**',
  'test/buffer/{conservation,leftovers,model}.test.ts',
  'test/buffer/ingest/split.test.ts',
  'test/chaos/**',
  'test/cli/{operations,replay,sample,serve}.test.ts',
  'test/formats/limits.test.ts',
  'test/store/client/sender.test.ts',
  'test/store/compression.test.ts',
  'test/support/**',
];

export default defineConfig(({ mode }) => ({
  test: {
    include: ['test/**/*.test.ts'],
    exclude: mode === 'quick' ? SLOW : [],
    globalSetup: 'test/support/kafka-setup.ts',
    // Each of Confluent's consumers waits for messages on one of these threads, and tests run several at once.
    env: { UV_THREADPOOL_SIZE: '32' },
    // The default leaves one worker on two cores, and most tests spend their time waiting.
    maxWorkers: Math.max(2, availableParallelism() - 1),
    testTimeout: 60_000,
    hookTimeout: 120_000,
  },
}));
