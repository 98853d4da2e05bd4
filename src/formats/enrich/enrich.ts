import type { Segment, SegmentSpan } from '../../types.js';
import { toBuffer } from '../bytes.js';
import { placerOf } from '../placement.js';
import type { NewAttribute } from '../sentry/attribute-edits.js';
import { type SpanView, viewSpan } from '../view.js';
import { withAttributes } from './add-attributes.js';
import { exclusiveTimeMs, type Interval, intervalOf } from './exclusive-time.js';
import { sharedAttributesOf } from './shared-attributes.js';

const EXCLUSIVE_TIME = 'sentry.exclusive_time_ms';

/** A span that is being enriched. */
interface Member {
  span: SegmentSpan;
  view: SpanView;
  interval: Interval | undefined;
  isRoot: boolean;
}

/**
 * Gives a copy of a segment in which each span has its `sentry.exclusive_time_ms` and, where the root is there,
 * `sentry.segment.name` and the root's shared attributes that it lacked. Nothing else in a payload changes.
 *
 * A delivery that may lack some children of its spans gets no exclusive times. A whole trace is enriched segment by
 * segment. A payload that is neither OTLP nor a JSON object stays as it is, so no segment makes this throw.
 */
export function enrichSegment(segment: Segment): Segment {
  const placementOf = placerOf(segment);
  const bySegment = new Map<string, Member[]>();
  const spans = segment.spans.map((original, index) => {
    const span = { ...original, payload: toBuffer(original.payload) };
    const { projectId, segmentId, isRoot } = placementOf(index);
    const view = viewSpan(span);
    const interval = intervalOf(view.startTimestamp, view.endTimestamp);
    addTo(bySegment, `${projectId.length} ${projectId}${segmentId}`, { span, view, interval, isRoot });
    return span;
  });
  const hasAllChildren = !segment.isSplit && !segment.isContinuation && segment.droppedSpans === 0;
  for (const members of bySegment.values()) enrich(members, hasAllChildren);
  return { ...segment, spans };
}

function enrich(members: readonly Member[], hasAllChildren: boolean): void {
  const root = members.findLast(({ isRoot }) => isRoot);
  const shared = root ? sharedAttributesOf(root.view, root.span.payload) : [];
  const children = new Map<string, (Interval | undefined)[]>();
  for (const { span, interval, isRoot } of members) {
    if (span.parentSpanId && !isRoot) addTo(children, span.parentSpanId, interval);
  }

  for (const { span, view, interval } of members) {
    const added: NewAttribute[] = shared.filter(([key]) => view.attribute(key) == null);
    const below = children.get(span.spanId) ?? [];
    if (hasAllChildren && interval && below.every((child) => child !== undefined)) {
      added.push([EXCLUSIVE_TIME, exclusiveTimeMs(interval, below)]);
    }
    span.payload = withAttributes(span.payload, added);
  }
}

function addTo<Item>(lists: Map<string, Item[]>, key: string, item: Item): void {
  const list = lists.get(key);
  if (list) list.push(item);
  else lists.set(key, [item]);
}
