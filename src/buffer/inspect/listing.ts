import { InvalidOptionError } from '../../errors.js';
import {
  comparePositions,
  justAfter,
  listShard,
  nearest,
  positionOf,
  type Position,
} from '../../store/scripts/listing.js';
import type { SegmentRecord } from '../../store/encoding/records.js';
import type { Store } from '../../store/store.js';
import type { ListOptions, SegmentPage, SegmentSummary } from '../../types.js';
import { checkInteger, checkObject, checkTime } from '../checks.js';
import { decodeCursor, encodeCursor, type Filter } from './cursor.js';
import { checkProjectId } from '../ingest/validation.js';

const MAX_LIMIT = 1000;

export interface PageRequest {
  limit: number;
  filter: Filter;
  at: Position | undefined;
  backward: boolean;
}

export function resolvePageRequest(options: ListOptions): PageRequest {
  checkObject('options', options);
  const limit = checkInteger('limit', options.limit === undefined ? 100 : options.limit, 1, MAX_LIMIT);
  const given: Filter = {
    dueFrom: checkTime('dueFrom', options.dueFrom),
    dueBefore: checkTime('dueBefore', options.dueBefore),
    projectId: options.projectId === undefined ? undefined : checkProjectId(options.projectId),
  };
  if (options.cursor == null) return { limit, filter: given, at: undefined, backward: false };

  const { at, backward, ...filter } = decodeCursor(options.cursor);
  for (const name of ['dueFrom', 'dueBefore', 'projectId'] as const) {
    if (given[name] === undefined || given[name] === filter[name]) continue;
    throw new InvalidOptionError(name, 'differs from the one in the cursor. Leave it out, or start without a cursor.');
  }
  return { limit, filter, at, backward };
}

export async function readPage(store: Store, { limit, filter, at, backward }: PageRequest): Promise<SegmentPage> {
  // One segment past the page, and one behind it, show whether there are pages on either side.
  const [ahead, behind] = await Promise.all([
    readFrom(store, filter, at, backward, limit + 1),
    at ? readFrom(store, filter, at, !backward, 1) : [],
  ]);
  const records = ahead.slice(0, limit);
  const last = records.at(-1);
  const end = last && (backward ? positionOf(last) : justAfter(positionOf(last)));
  const onward = end && ahead.length > limit ? encodeCursor({ ...filter, at: end, backward }) : null;
  const back = at && behind.length > 0 ? encodeCursor({ ...filter, at, backward: !backward }) : null;

  const items = records.map(toSummary);
  return backward ? { items: items.reverse(), next: back, previous: onward } : { items, next: onward, previous: back };
}

/** Returns the segments nearest to a position on one side of it, nearest first. */
async function readFrom(
  store: Store,
  { dueFrom, dueBefore, projectId }: Filter,
  at: Position | undefined,
  backward: boolean,
  limit: number,
): Promise<SegmentRecord[]> {
  let from: Position | undefined = dueFrom === undefined ? undefined : [dueFrom, ''];
  let before: Position | undefined = dueBefore === undefined ? undefined : [dueBefore, ''];
  if (at && !backward && (!from || comparePositions(at, from) > 0)) from = at;
  if (at && backward && (!before || comparePositions(at, before) < 0)) before = at;

  const range = { from, before, backward, projectId };
  const shards = await Promise.all(store.keys.shards.map((shard) => listShard(store, shard, range, limit)));
  return nearest(shards.flat(), backward, limit);
}

export function toSummary(record: SegmentRecord): SegmentSummary {
  const { projectId, traceId, segmentId, spanCount, bytes, hasRootSpan, deadline } = record;
  return { projectId, traceId, segmentId, spanCount, bytes, hasRootSpan, deadline };
}
