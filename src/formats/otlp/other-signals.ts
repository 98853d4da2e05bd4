// In protobuf, a request of logs or metrics is framed as one of traces. Only the records inside tell them apart.
import { Fields, FIXED64, SIZED, tagOf, VARINT } from '../protobuf/fields.js';
import { REQUEST, RESOURCE_SPANS, SCOPE_SPANS, SPAN } from './schema.js';

/** A `LogRecord`'s time, severity and observed time. A span has none of these fields with these wire types. */
const LOG_TAGS = [tagOf(1, FIXED64), tagOf(2, VARINT), tagOf(11, FIXED64)];
/** A `Metric`'s gauge, sum, histogram, exponential histogram and summary. */
const METRIC_TAGS = [5, 7, 9, 10, 11].map((number) => tagOf(number, SIZED));
const DATA_POINTS = tagOf(1, SIZED);
const TIME_OF_POINT = tagOf(3, FIXED64);
/** The first record nearly always tells. */
const MAX_RECORDS = 16;

/** Names the signal of a request whose first records are clearly not spans. */
export function otherSignalIn(request: Buffer): 'logs' | 'metrics' | undefined {
  let records = 0;
  for (const resources = new Fields(request); resources.seek(REQUEST.resourceSpans);) {
    for (const scopes = resources.inner(); scopes.seek(RESOURCE_SPANS.scopeSpans);) {
      for (const record = scopes.inner(); record.seek(SCOPE_SPANS.spans);) {
        if (++records > MAX_RECORDS || has(record, isOfSpan)) return undefined;
        if (has(record, ({ tag }) => LOG_TAGS.includes(tag))) return 'logs';
        if (has(record, isMetricData)) return 'metrics';
      }
    }
  }
  return undefined;
}

function isOfSpan({ tag }: Fields): boolean {
  return tag === SPAN.startTime || tag === SPAN.endTime;
}

function isMetricData(data: Fields): boolean {
  const isPoint = (point: Fields): boolean => point.tag === DATA_POINTS && point.inner().seek(TIME_OF_POINT);
  return METRIC_TAGS.includes(data.tag) && has(data, isPoint);
}

/** Tells if the message that is the current value has such a field. */
function has(message: Fields, isWanted: (field: Fields) => boolean): boolean {
  for (const fields = message.inner(); fields.next();) if (isWanted(fields)) return true;
  return false;
}
