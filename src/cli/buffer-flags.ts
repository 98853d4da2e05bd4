import { type Command, InvalidArgumentError, Option } from 'commander';
import { CHOICES, DEFAULTS, type Settings } from '../buffer/options.js';
import { MAX_TRANSACTION_SPANS } from '../formats/sentry/transaction.js';

const NUMERIC_OPTIONS = {
  shards: 'hash slots that traces are spread over',
  maxSegmentSpans: 'spans kept per segment; the oldest go first',
  maxSegmentBytes: 'payload bytes kept per segment',
  maxSpanBytes: 'a larger span is rejected',
  rootTimeoutMs: 'quiet time before a segment with a root is due',
  timeoutMs: 'quiet time before a segment without a root is due',
  maxSegmentAgeMs: 'a segment that never goes quiet is due this long after its first span',
  leaseMs: 'how long a claim lasts unless renewed',
  lateSpanWindowMs: 'how long span ids are remembered after delivery',
  maxRedirectDepth: 'the bound on the redirect loop',
  ttlMs: 'how long undelivered spans are kept',
  commandTimeoutMs: 'how long to wait for Redis',
  maxMemoryRatio: "the share of Redis's maxmemory above which spans are refused",
  maxBacklogSegments: 'due segments above which spans are refused',
  waitForReplicas: 'replicas that must hold a batch before it counts as stored',
} as const;

const CHOICE_OPTIONS = {
  compression: 'how payloads are stored; "dictionary" keeps a sample of them in Redis for a while',
  onOverflow: 'at a cap, a segment loses its oldest spans or goes on in continuations',
  groupBy: "deliver each service's part of a trace, or whole traces",
  dedupeBy: 'what makes a span a duplicate: its id, or its id and payload',
} as const;

type NumericOption = keyof typeof NUMERIC_OPTIONS;
type ChoiceOption = keyof typeof CHOICE_OPTIONS;

/** The flags that are options of the library. Each is absent unless it was given, or the command has a default. */
export type OptionFlags = Partial<Pick<Settings, NumericOption | ChoiceOption>>;

export interface ConnectionFlags {
  redis?: string;
  cluster?: boolean;
  tlsCa?: string;
  keyPrefix: string;
  commandTimeoutMs?: number;
}

export type BufferFlags = ConnectionFlags & OptionFlags;

const NUMERIC_NAMES = Object.keys(NUMERIC_OPTIONS) as NumericOption[];
const CHOICE_NAMES = Object.keys(CHOICE_OPTIONS) as ChoiceOption[];

/** Adds the flags that find an existing buffer. */
export function addConnectionFlags(command: Command): Command {
  return command
    .optionsGroup('Redis:')
    .addOption(new Option('--redis <url>', 'redis://, rediss:// or redis+sentinel://HOST:PORT/GROUP').env('REDIS_URL'))
    .option('--cluster', 'the URL names a node of a Redis Cluster')
    .option('--tls-ca <file>', "the CA of a rediss:// server's certificate, as PEM")
    .option('--key-prefix <prefix>', 'the name of the buffer', DEFAULTS.keyPrefix)
    .addOption(numericOption('commandTimeoutMs'))
    .optionsGroup('Options:');
}

/** Adds the connection flags and one flag per buffer option. `defaults` replace the library's for this command. */
export function addBufferFlags(command: Command, defaults: OptionFlags = {}): Command {
  addConnectionFlags(command).optionsGroup('Buffer:');
  for (const name of NUMERIC_NAMES) {
    if (name !== 'commandTimeoutMs') command.addOption(numericOption(name, defaults[name]));
  }
  for (const name of CHOICE_NAMES) command.addOption(choiceOption(name, defaults[name]));
  return command.optionsGroup('Options:');
}

/** Picks the buffer's options out of a command's flags. */
export function bufferOptionsOf(flags: OptionFlags): OptionFlags {
  const given = [...NUMERIC_NAMES, ...CHOICE_NAMES].filter((name) => name in flags);
  return Object.fromEntries(given.map((name) => [name, flags[name]]));
}

/** Spells a library option as its flag: `maxSegmentSpans` is `--max-segment-spans`. */
export function flagOf(option: string): string {
  return `--${option.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;
}

/** Parses a flag's value. Ranges are left to the library, which states them once. */
export function parseNumber(text: string): number {
  const value = text.trim() === '' ? NaN : Number(text);
  if (Number.isNaN(value)) throw new InvalidArgumentError('It must be a plain number, without a unit.');
  return value;
}

export function parsePositiveInteger(text: string): number {
  const value = parseNumber(text);
  if (!Number.isSafeInteger(value) || value < 1) throw new InvalidArgumentError('It must be a whole number from 1.');
  return value;
}

function choiceOption(name: ChoiceOption, commandDefault?: string): Option {
  const shown = commandDefault === undefined ? `; ${DEFAULTS[name]} unless given` : '';
  const option = new Option(`${flagOf(name)} <how>`, CHOICE_OPTIONS[name] + shown).choices(CHOICES[name]);
  return commandDefault === undefined ? option : option.default(commandDefault);
}

function numericOption(name: NumericOption, commandDefault?: number): Option {
  const flag = `${flagOf(name)} <n>`;
  if (commandDefault !== undefined) {
    return new Option(flag, NUMERIC_OPTIONS[name]).argParser(parseNumber).default(commandDefault);
  }
  // The default is shown but not set, so that --shards can be read from Redis, and sampling can raise the cap.
  const value = name === 'maxSegmentSpans' ? MAX_TRANSACTION_SPANS : DEFAULTS[name];
  const shown = Number.isFinite(value) ? value : 'unlimited';
  return new Option(flag, `${NUMERIC_OPTIONS[name]} (default: ${shown})`).argParser(parseNumber);
}
