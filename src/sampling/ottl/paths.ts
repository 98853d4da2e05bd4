// What a condition can name: the fields of a span, of one of its events, of its scope and of its resource.
import { KINDS, STATUS_CODES } from '../../formats/otlp/schema.js';
import type { Attributed, EventDetails, SpanDetails } from '../../formats/span-details.js';
import { parseTraceState } from './trace-state.js';
import { Id, type Result, Time, toInt64, type Value } from './values.js';

/** What a condition is asked about: each span, or each event of each span. */
export type ConditionContext = 'span' | 'spanevent';

export type Read<Outcome = Result> = (span: SpanDetails, eventIndex: number) => Outcome;

export interface Field {
  read: Read<Value>;
  /** Of a field that takes a key. It gives nothing for a key that is not there. */
  readKey?: (span: SpanDetails, eventIndex: number, key: string) => Value | undefined;
}

type Table = Record<string, Field | Read<Value>>;

export const ENUMS: ReadonlyMap<string, bigint> = new Map([
  ...KINDS.map((kind, number) => [`SPAN_KIND_${kind.toUpperCase()}`, BigInt(number)] as const),
  ...STATUS_CODES.map((code, number) => [`STATUS_CODE_${code.toUpperCase()}`, BigInt(number)] as const),
]);

const KIND_WORDS = KINDS.map((kind) => kind[0]!.toUpperCase() + kind.slice(1));
const KIND_NAMES = KINDS.map((kind) => `SPAN_KIND_${kind.toUpperCase()}`);

const eventOf: Read<EventDetails> = (span, eventIndex) => span.events[eventIndex]!;

function attributesOf(owner: Read<Attributed>): Table {
  return {
    attributes: {
      read: (span, index) => owner(span, index).attributes(),
      readKey: (span, index, key) => owner(span, index).attribute(key),
    },
    dropped_attributes_count: (span, index) => BigInt(owner(span, index).droppedAttributesCount),
  };
}

function idOf(name: string, digits: number, hex: Read<string>): Table {
  const padded: Read<string> = (span, index) => hex(span, index).padEnd(digits, '0');
  return { [name]: (span, index) => new Id(padded(span, index)), [`${name}.string`]: padded };
}

function timeOf(name: string, unixNs: Read<bigint>): Table {
  const signed: Read<bigint> = (span, index) => toInt64(unixNs(span, index));
  return { [name]: (span, index) => new Time(signed(span, index)), [`${name}_unix_nano`]: signed };
}

/** Only a statement can write to the cache, so a condition finds it empty. */
const CACHE: Field = { read: () => new Map(), readKey: () => undefined };

const SPAN: Table = {
  ...idOf('trace_id', 32, (span) => span.traceId),
  ...idOf('span_id', 16, (span) => span.spanId),
  ...idOf('parent_span_id', 16, (span) => span.parentSpanId),
  ...timeOf('start_time', (span) => span.startNs),
  ...timeOf('end_time', (span) => span.endNs),
  ...attributesOf((span) => span),
  name: (span) => span.name,
  kind: (span) => BigInt(span.kindNumber),
  'kind.string': (span) => KIND_WORDS[span.kindNumber] ?? '',
  'kind.deprecated_string': (span) => KIND_NAMES[span.kindNumber] ?? '',
  status: (span) =>
    new Map<string, Value>([
      ['code', BigInt(span.statusCode)],
      ['message', span.statusMessage],
    ]),
  'status.code': (span) => BigInt(span.statusCode),
  'status.message': (span) => span.statusMessage,
  flags: (span) => BigInt(span.flags),
  trace_state: {
    read: (span) => span.traceState,
    readKey(span, _, key) {
      const members = parseTraceState(span.traceState);
      return members && (members.get(key) ?? '');
    },
  },
  // OTTL can count a span's events and links, but cannot look into them from the span.
  events: (span) => span.events.map(() => new Map()),
  dropped_events_count: (span) => BigInt(span.droppedEventsCount),
  links: (span) => span.links.map(() => new Map()),
  dropped_links_count: (span) => BigInt(span.droppedLinksCount),
  cache: CACHE,
};

const EVENT: Table = {
  ...timeOf('time', (span, index) => eventOf(span, index).timeNs),
  ...attributesOf(eventOf),
  name: (span, index) => eventOf(span, index).name,
  event_index: (_, index) => BigInt(index),
  cache: CACHE,
};

const SCOPE: Table = {
  ...attributesOf((span) => span.scope),
  name: (span) => span.scope.name,
  version: (span) => span.scope.version,
  schema_url: (span) => span.scope.schemaUrl,
};

const RESOURCE: Table = {
  ...attributesOf((span) => span.resource),
  schema_url: (span) => span.resource.schemaUrl,
};

function fieldsOf(tables: Record<string, Table>): ReadonlyMap<string, Field> {
  const fields = new Map<string, Field>();
  for (const [prefix, table] of Object.entries(tables)) {
    for (const [name, field] of Object.entries(table)) {
      fields.set(prefix + name, typeof field === 'function' ? { read: field } : field);
    }
  }
  return fields;
}

const AROUND = { 'span.': SPAN, 'resource.': RESOURCE, 'scope.': SCOPE, 'instrumentation_scope.': SCOPE };

/** A path without a context's name belongs to the condition's own context. */
export const PATHS: Readonly<Record<ConditionContext, ReadonlyMap<string, Field>>> = {
  span: fieldsOf({ '': SPAN, ...AROUND }),
  spanevent: fieldsOf({ '': EVENT, 'spanevent.': EVENT, ...AROUND }),
};
