import type { Attributes } from '../formats/sentry/attributes.js';
import { Keys } from '../store/prefix/keys.js';
import type { Span } from '../types.js';

/** What `sentryReporter` calls its spans. */
const REPORTER_NAMES = ['spans-buffer ingest', 'spans-buffer flush'];
/** The names of a database's kind and of its command, in OpenTelemetry's present conventions and in the earlier ones. */
const REDIS_ATTRIBUTES = [
  ['db.system.name', 'db.query.text'],
  ['db.system', 'db.statement'],
] as const;

/**
 * Recognises the spans in which an SDK describes this buffer's own work: its Redis commands, the reporter's spans, and
 * everything in a segment of the reporter's. Storing and flushing one of them would make more, without end.
 */
export function ownSpanFilter(keyPrefix: string): (span: Span) => boolean {
  const { layout } = new Keys(keyPrefix, 1);
  const keyStart = layout.slice(0, layout.indexOf('{') + 1);
  const hints = [keyStart, ...REPORTER_NAMES].map((text) => JSON.stringify(text).slice(1, -1));

  return ({ payload }) => {
    const json = typeof payload === 'string' ? payload : Buffer.from(payload).toString();
    // Nearly every span is the application's, and can be told without parsing it.
    if (!hints.some((hint) => json.includes(hint))) return false;

    const { name, attributes } = JSON.parse(json) as { name: string; attributes: Attributes };
    const text = (key: string): string => String(attributes[key]?.value);
    if (REPORTER_NAMES.includes(name) || REPORTER_NAMES.includes(text('sentry.segment.name'))) return true;
    return REDIS_ATTRIBUTES.some(([system, query]) => text(system) === 'redis' && text(query).includes(keyStart));
  };
}
