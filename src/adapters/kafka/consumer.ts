import { type ErrorCode, SpansBufferError } from '../../errors.js';
import type { SpansBuffer } from '../../index.js';
import { createBatchHandler } from './batch-handler.js';
import type { KafkaBatchPayload } from './client.js';
import { connectRenewingAdmin } from './clients/admin.js';
import { driverOf } from './clients/choose.js';
import type { ClientConfig } from './clients/driver.js';
import { KafkaClock } from './clock.js';
import { type ConsumerSettings, type KafkaConsumerOptions, resolveConsumerSettings } from './consumer-options.js';
import { Life } from './life.js';
import { probeOf } from './output-probe.js';
import { openOutputs } from './outputs.js';
import { RETRY_MS } from './pauses.js';
import { TopicChecks } from './topic-checks.js';

const OUTPUT_CHECK_MS = 10_000;
/** Enough segments at once to fill the next request while one is under way. */
const SINK_FLUSHER = { concurrency: 1500, limit: 1500 };
/** The buffer's failures that no later batch can avoid. */
const FATAL_CODES: ErrorCode[] = ['CLOSED', 'SHARD_MISMATCH', 'FORMAT_TOO_NEW', 'INVALID_OPTION'];

export interface RunningKafkaConsumer {
  /** For any further flusher on the same prefix. */
  readonly clock: KafkaClock;
  /** Resolves after `stop`. If the consumer dies instead, everything is stopped and this rejects with the cause. */
  readonly stopped: Promise<void>;
  /** Leaves the group, finishes the deliveries under way, and disconnects. The buffer stays open. */
  stop(): Promise<void>;
}

/**
 * Reads spans from Kafka into the buffer, and writes each finished segment to a topic or hands it to `onSegment`. It
 * resolves once it is connected and has checked its topics. A missing topic is a warning, and is waited for.
 */
export async function startKafkaConsumer(
  buffer: SpansBuffer,
  options: KafkaConsumerOptions,
): Promise<RunningKafkaConsumer> {
  const life = new Life();
  try {
    const clock = await start(buffer, resolveConsumerSettings(options), life);
    return { clock, stopped: life.ended(), stop: () => life.stop() };
  } catch (error) {
    await life.stop();
    throw error;
  }
}

async function start(buffer: SpansBuffer, settings: ConsumerSettings, life: Life): Promise<KafkaClock> {
  const { groupId, topics, fromBeginning, maxMessageBytes } = settings;
  const driver = driverOf(settings.kafka);
  const admin = life.own(await connectRenewingAdmin(driver));
  const clock = KafkaClock.create(buffer, { ...settings, admin });
  const { warnings } = clock;
  life.onStop(() => clock.stop());

  const outputs = await openOutputs(settings, async () =>
    life.own(await driver.connectProducer(maxMessageBytes, settings.producerConfig as ClientConfig)),
  );
  const checks = new TopicChecks(admin, warnings);
  let hasInputs = await checks.checkInputs(topics);
  await checks.checkOutputs(outputs.writers);

  const { onOutcome, probeOutput } = probeOf(outputs.onSegment, () => warnings.set('delivery', undefined));
  const flusher = buffer.startFlusher(outputs.onSegment, {
    ...(!settings.onSegment && SINK_FLUSHER),
    // Reading resumes with the first delivery, so a long back-off would prolong an outage.
    maxRetryDelayMs: Math.max(5000, settings.flusher.retryDelayMs ?? 0),
    onError: (error) => warnings.set('delivery', error.message),
    ...settings.flusher,
    now: clock.now,
    onOutcome,
  });
  life.onStop(() => flusher.stop());

  const consumer = life.own(
    await driver.connectConsumer({
      groupId,
      fromBeginning,
      config: settings.consumerConfig as ClientConfig,
      onDeath: life.die,
      onWarning: (message) => warnings.set('consumer', message),
    }),
  );
  clock.onMissingTopic = consumer.forgetPositions;
  const handle = createBatchHandler(buffer, {
    ...settings,
    clock,
    consumer: consumer.client,
    onDeadLetter: outputs.onDeadLetter,
    probeOutput,
    waitsForDeadLetters: true,
  });

  async function eachBatch(payload: KafkaBatchPayload): Promise<void> {
    try {
      await handle(payload);
      warnings.set('consumer', undefined);
    } catch (error) {
      if (error instanceof SpansBufferError && FATAL_CODES.includes(error.code)) life.die(error);
      else if (error instanceof SpansBufferError && error.code === 'REDIS_ERROR') {
        warnings.set('consumer', `Spans cannot be stored, and are read again. ${error.message}`);
        await life.sleep(RETRY_MS);
      }
      throw error;
    }
  }

  async function read(): Promise<void> {
    while (!hasInputs && (await life.sleep(RETRY_MS))) hasInputs = await checks.checkInputs(topics);
    if (!life.isStopping) await consumer.read([...topics], eachBatch);
  }

  async function keepChecking(): Promise<void> {
    while (await life.sleep(OUTPUT_CHECK_MS)) await checks.checkOutputs(outputs.writers);
  }

  clock.run();
  Promise.all([read(), keepChecking()]).catch(life.die);
  return clock;
}
