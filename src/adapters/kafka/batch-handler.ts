import { checkBoolean, checkFunction, checkLimit, checkObject, checkOptionalFunction } from '../../buffer/checks.js';
import { InvalidOptionError, messageOf, quote } from '../../errors.js';
import type { SpansBuffer } from '../../index.js';
import type { KafkaBatchPayload, KafkaConsumer, KafkaMessage } from './client.js';
import { KafkaClock } from './clock.js';
import { Commits } from './commits.js';
import { type Fault, type ReadMessages, readMessages, timestampsOf } from './messages.js';
import { partitionName } from './names.js';
import type { OutputProbe } from './output-probe.js';
import { OutputWatch } from './output-watch.js';
import { Pacing } from './pacing.js';
import { after, canHandBack, isConfluentBatch, type Pause, Pauses, RETRY_MS, TICK_MS } from './pauses.js';

/** Bounds what is sent again after a refusal or a crash, and the time for which reading blocks the event loop. */
const MESSAGES_PER_COMMIT = 1000;

export interface DeadLetter extends Fault {
  topic: string;
  partition: number;
}

export interface BatchHandlerOptions {
  clock: KafkaClock;
  /** The connected consumer that runs the handler. Confluent's client needs it always, and KafkaJS for transactions. */
  consumer?: KafkaConsumer | undefined;
  /** Takes each message that cannot be buffered. Its offset is committed only after this resolves. */
  onDeadLetter: (letter: DeadLetter) => unknown;
  /** Hears that a partition is paused until Redis takes its batch. */
  onPause?: ((pause: Pause) => void) | undefined;
  /** Makes a dead letter of a message that lacks a field which Sentry's schema requires. Default false. */
  requireFields?: boolean | undefined;
  /** Reading pauses once segments have waited this long with none delivered. Default 30 000, or a quarter of `ttlMs`. */
  maxOutputFailureMs?: number | undefined;
  /** @internal */
  probeOutput?: OutputProbe | undefined;
  /** @internal A failure of `onDeadLetter` then pauses its partition, and does not reach the client. */
  waitsForDeadLetters?: boolean | undefined;
}

/**
 * Makes the `eachBatch` of a consumer of `ingest-spans`. It returns only when the whole batch is in Redis or
 * dead-lettered, or the client has taken it back, and throws otherwise, so it is safe whatever `eachBatchAutoResolve` is.
 */
export function createBatchHandler(
  buffer: SpansBuffer,
  options: BatchHandlerOptions,
): (payload: KafkaBatchPayload) => Promise<void> {
  const { clock, consumer, onDeadLetter, requireFields, maxOutputFailureMs } = checkOptions(buffer, options);
  const pauses = new Pauses(clock, options.onPause);
  const commits = new Commits(clock, consumer);
  const pacing = new Pacing(buffer, clock);
  const output = new OutputWatch(buffer, clock, maxOutputFailureMs, options.probeOutput);
  const reportedFields = new Set<string>();

  /** How many of the messages may be stored now. If none, the client has taken them back. */
  async function admit(payload: KafkaBatchPayload, name: string, messages: KafkaMessage[]): Promise<number> {
    if (!canHandBack(payload)) return messages.length;
    const offset = BigInt(messages[0]!.offset);
    if (!output.allows(name)) {
      pauses.handBack(payload, offset, () => output.allows(name));
      return 0;
    }
    const { count, earliest } = await pacing.admit(name, messages);
    if (count > 0) return count;

    // The group must learn that nothing is left here before that time, or it would wait for this partition in turn.
    await commits.commit(payload, offset, { readUntil: earliest, latestStamp: clock.time.latestStamp });
    if (isConfluentBatch(payload) && pacing.isStarting()) await pauses.handBackBriefly(payload);
    else pauses.handBack(payload, offset, () => pacing.mayResume(name, earliest));
    return 0;
  }

  /** Resolves to false if the client has taken the messages back. */
  async function consume(payload: KafkaBatchPayload, name: string, messages: KafkaMessage[]): Promise<boolean> {
    const { batch } = payload;
    // KafkaJS's batch may end with a transaction's marker, which has an offset but is not among the messages.
    const lastOffset = messages.at(-1) === batch.messages.at(-1) ? batch.lastOffset() : messages.at(-1)!.offset;
    const [firstOffset, nextOffset] = [BigInt(messages[0]!.offset), BigInt(lastOffset) + 1n];
    const { spans, sources, faults, lacking } = readMessages(messages, requireFields);
    reportFields(name, lacking);

    const stored = await pauses.store(payload, async () => {
      // Timed on every try, because the clock may have moved during the pause.
      const timing = clock.time.time(timestampsOf(messages), nextOffset >= BigInt(batch.highWatermark), Date.now());
      return { timing, ...(await buffer.processSpans(spans, { now: timing.stamp, flushNow: clock.now() })) };
    });
    if (!stored) return false;
    output.noteStored(name);

    for (const { index, reason, message } of stored.rejected) {
      faults.push({ message: sources[index]!, reason, problem: message });
    }
    if (faults.length > 0 && !(await sendDeadLetters(payload, faults))) {
      pauses.handBack(payload, firstOffset, after(RETRY_MS));
      return false;
    }

    // Committed before it is resolved, or the client could commit the same offset again without the metadata.
    await commits.commit(payload, nextOffset, stored.timing);
    payload.resolveOffset(lastOffset);
    // In a backlog, each commit makes more segments due.
    if (stored.timing.stamp < Date.now() - buffer.options.rootTimeoutMs) clock.hurry();
    return true;
  }

  /** All at once, so that they can share a request. */
  async function sendDeadLetters(
    { batch: { topic, partition } }: KafkaBatchPayload,
    faults: Fault[],
  ): Promise<boolean> {
    const results = await Promise.allSettled(
      faults.map(async (fault) => await onDeadLetter({ topic, partition, ...fault })),
    );
    const failure = results.find((result) => result.status === 'rejected');
    if (failure && !options.waitsForDeadLetters) throw failure.reason;
    const name = partitionName(topic, partition);
    clock.warnings.set(
      `dead letters of ${name}`,
      failure && `Reading ${name} is paused until its dead letters are taken. ${messageOf(failure.reason)}`,
    );
    return !failure;
  }

  function reportFields(name: string, lacking: ReadMessages['lacking']): void {
    const fields = [...lacking.keys()].filter((field) => !reportedFields.has(field));
    if (fields.length === 0) return;
    for (const field of fields) reportedFields.add(field);
    clock.warnings.set(
      `fields ${fields.join()}`,
      `Spans lack ${fields.join(', ')}, which Sentry's schema requires, from offset ${lacking.get(fields[0]!)!.offset} ` +
        `in ${name} on. They are passed on. Set requireFields to make dead letters of them.`,
    );
  }

  return async (payload) => {
    const { topic, partition, messages } = payload.batch;
    if (!consumer && isConfluentBatch(payload)) {
      throw new InvalidOptionError('consumer', "must be given to createBatchHandler with Confluent's client.");
    }
    if (!clock.topics.includes(topic)) {
      throw new InvalidOptionError('topics', `must include ${quote(topic)}, because the consumer reads it.`);
    }
    const name = partitionName(topic, partition);
    await withHeartbeats(payload, async () => {
      for (let start = 0, count; start < messages.length; start += count) {
        await payload.heartbeat();
        count = await admit(payload, name, messages.slice(start, start + MESSAGES_PER_COMMIT));
        if (count === 0 || !(await consume(payload, name, messages.slice(start, start + count)))) return;
      }
    });
  };
}

function checkOptions(
  buffer: SpansBuffer,
  options: BatchHandlerOptions,
): BatchHandlerOptions & { requireFields: boolean; maxOutputFailureMs: number } {
  checkObject('options', options);
  const { clock, consumer, requireFields = false } = options;
  const { maxOutputFailureMs = Math.min(30_000, Math.ceil(buffer.options.ttlMs / 4)) } = options;
  if (!(clock instanceof KafkaClock)) throw new InvalidOptionError('clock', 'must be a started KafkaClock.');
  if (consumer !== undefined && typeof consumer?.commitOffsets !== 'function') {
    throw new InvalidOptionError('consumer', 'must be a Kafka consumer.');
  }
  checkFunction('onDeadLetter', options.onDeadLetter);
  checkOptionalFunction('onPause', options.onPause);
  checkBoolean('requireFields', requireFields);
  checkLimit('maxOutputFailureMs', maxOutputFailureMs, 1);
  return { ...options, requireFields, maxOutputFailureMs };
}

async function withHeartbeats(payload: KafkaBatchPayload, work: () => Promise<void>): Promise<void> {
  // A failure here recurs on the next heartbeat that is awaited, which is where KafkaJS can act on it.
  const timer = setInterval(() => void payload.heartbeat().catch(() => undefined), TICK_MS);
  try {
    await work();
  } finally {
    clearInterval(timer);
  }
}
