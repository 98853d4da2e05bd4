import { checkBoolean, checkInteger, checkObject, checkOptionalFunction } from '../../buffer/checks.js';
import { InvalidOptionError } from '../../errors.js';
import type { FlusherOptions, SegmentCallback } from '../../types.js';
import type { BatchHandlerOptions } from './batch-handler.js';
import type { KafkaClient } from './client.js';
import type { KafkaClockOptions } from './clock.js';
import { checkName, checkTopics, DEAD_LETTER_TOPIC, INPUT_TOPIC, OUTPUT_TOPIC } from './names.js';
import type { SegmentSinkOptions } from './sink.js';
import { DEFAULT_MAX_MESSAGE_BYTES, MIN_MESSAGE_BYTES } from './topic-writer.js';

export interface KafkaConsumerOptions
  extends
    Omit<KafkaClockOptions, 'admin'>,
    Pick<BatchHandlerOptions, 'onPause' | 'requireFields' | 'maxOutputFailureMs'>,
    Pick<SegmentSinkOptions, 'maxMessageBytes' | 'compression' | 'enrich'> {
  /** The `Kafka` of KafkaJS, or the `KafkaJS.Kafka` of Confluent's client. */
  kafka: KafkaClient;
  /** Where segments go. Default `buffered-segments`. */
  outputTopic?: string | undefined;
  /** Takes the segments in place of the output topic. */
  onSegment?: SegmentCallback | undefined;
  /** Where the messages go that cannot be buffered. Default `ingest-spans-dlq`. */
  deadLetterTopic?: string | undefined;
  /** Takes those messages in place of the dead-letter topic. */
  onDeadLetter?: BatchHandlerOptions['onDeadLetter'] | undefined;
  /** Takes a span that fits in no message of the output topic. By default it goes to the dead-letter topic. */
  onOversizedSpan?: SegmentSinkOptions['onOversizedSpan'] | undefined;
  /** Options of `startFlusher`. */
  flusher?: Omit<FlusherOptions, 'now'> | undefined;
  /** Settings for the client's consumer, in the client's own form. They override the defaults. */
  consumerConfig?: object | undefined;
  /** The same for its producers. */
  producerConfig?: object | undefined;
}

const DEFAULTS = {
  topics: [INPUT_TOPIC] as readonly string[],
  fromBeginning: true,
  outputTopic: OUTPUT_TOPIC,
  deadLetterTopic: DEAD_LETTER_TOPIC,
  maxMessageBytes: DEFAULT_MAX_MESSAGE_BYTES,
  enrich: false,
  flusher: {},
  consumerConfig: {},
  producerConfig: {},
};

const OTHER_OPTIONS = [
  ...['kafka', 'groupId', 'intervalMs', 'maxHoldMs', 'maxOutputFailureMs', 'requireFields', 'compression'],
  ...['onSegment', 'onDeadLetter', 'onOversizedSpan', 'onPause', 'onWarning'],
];

export type ConsumerSettings = KafkaConsumerOptions & typeof DEFAULTS;

/** The clock, the handler and the flusher check their own options. */
export function resolveConsumerSettings(options: KafkaConsumerOptions): ConsumerSettings {
  checkObject('options', options);
  const given = Object.entries(options).filter(([, value]) => value !== undefined);
  const unknown = given.find(([name]) => !Object.hasOwn(DEFAULTS, name) && !OTHER_OPTIONS.includes(name));
  if (unknown) throw new InvalidOptionError(unknown[0], 'is not an option of startKafkaConsumer.');
  const settings = { ...DEFAULTS, ...Object.fromEntries(given) } as ConsumerSettings;

  checkName('groupId', settings.groupId);
  checkTopics(settings.topics);
  for (const name of ['outputTopic', 'deadLetterTopic'] as const) {
    checkName(name, settings[name]);
    if (settings.topics.includes(settings[name])) throw new InvalidOptionError(name, 'must not be one of the topics.');
  }
  checkInteger('maxMessageBytes', settings.maxMessageBytes, MIN_MESSAGE_BYTES);
  checkBoolean('enrich', settings.enrich);
  for (const name of ['flusher', 'consumerConfig', 'producerConfig'] as const) checkObject(name, settings[name]);
  for (const name of ['onSegment', 'onDeadLetter', 'onOversizedSpan'] as const)
    checkOptionalFunction(name, settings[name]);
  if (options.onSegment && options.outputTopic !== undefined) {
    throw new InvalidOptionError('outputTopic', 'must be left out, because onSegment takes the segments.');
  }
  if (options.onDeadLetter && options.deadLetterTopic !== undefined && (options.onSegment ?? options.onOversizedSpan)) {
    throw new InvalidOptionError('deadLetterTopic', 'must be left out, because onDeadLetter takes the dead letters.');
  }
  return settings;
}
