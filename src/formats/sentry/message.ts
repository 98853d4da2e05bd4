// What an `ingest-spans` message means in OpenTelemetry's terms. The view and the OTLP writer both go by this.
import { isProjectId } from '../ids.js';
import { objectOrEmpty } from '../json/values.js';
import { KINDS, type STATUS_CODES } from '../otlp/schema.js';
import { secondsOf } from './time.js';

export type SpanKind = (typeof KINDS)[number];
export type SpanStatus = (typeof STATUS_CODES)[number];

/** A message, parsed or not. */
export interface Message {
  field(key: string): unknown;
  /** Without its type. */
  attribute(key: string): unknown;
}

/** Where the form of May 2025 has its attributes, as plain values, and the prefix that each has in the current form. */
export const OLDER_ATTRIBUTES = [
  ['data', ''],
  ['tags', ''],
  ['sentry_tags', 'sentry.'],
] as const;

const KINDS_OF_OPS: [pattern: RegExp, kind: SpanKind][] = [
  [/\.server$/, 'server'],
  [/\.client$|^db(?:\.|$)/, 'client'],
  [/^queue\.(?:publish|submit)/, 'producer'],
  [/^queue\.(?:process|task)/, 'consumer'],
];

const NO_FAILURE = /^\s*(?:status_?code[_.])?(ok|unset)[\s.]*$/;

export function nameOf(message: Message): string {
  return textOf(message.field('name')) || textOf(message.field('description'));
}

export function startOf(message: Message): number | undefined {
  const seconds = secondsOf(message.field('start_timestamp_precise') ?? message.field('start_timestamp'));
  if (seconds !== undefined) return seconds;
  const ms = message.field('start_timestamp_ms');
  const count = typeof ms === 'string' ? undefined : secondsOf(ms);
  return count === undefined ? undefined : count / 1000;
}

export function statusOf(message: Message): SpanStatus {
  return toStatus(message.field('status') ?? objectOrEmpty(message.field('sentry_tags')).status);
}

/** Sentry has many words for a failure, such as `internal_error`. Other senders write OTLP's names, in any case. */
export function toStatus(word: unknown): SpanStatus {
  const text = textOf(word);
  if (text === 'ok' || text === '') return text || 'unset';
  const known = NO_FAILURE.exec(text.normalize('NFKC').toLowerCase())?.[1];
  return known === 'ok' || known === 'unset' ? known : 'error';
}

export function kindOf(message: Message): SpanKind {
  const named = textOf(message.attribute('sentry.kind') ?? message.field('kind') ?? message.attribute('otel.kind'));
  const kind = KINDS.find((kind) => kind === named.toLowerCase());
  if (kind) return kind;
  const op = textOf(message.attribute('sentry.op'));
  return KINDS_OF_OPS.find(([pattern]) => pattern.test(op))?.[1] ?? 'unspecified';
}

/** For a message without the attribute `resource.service.name`. */
export function serviceOf(message: Message): string | undefined {
  const service = [message.attribute('service.name'), message.field('project_id')].find(isProjectId);
  return service === undefined ? undefined : String(service);
}

export function textOf(value: unknown): string {
  return typeof value === 'string' ? value : '';
}
