-- Joins two open nodes.
--- @include "call"
--- @include "assemble"
--- @include "assembled/edit"
--- @include "assembled/evict"

local ALL = '4294967295'
-- A redirect outlasts the spans that the cap evicts, so only a trace's first merges leave one.
local MAX_REDIRECTS = 100000

-- Empties the smaller node into `edit`, for the caller to add to the larger, so no span moves often. Returns the larger.
--
-- A redirect stays behind, unless the trace remembers all that it may. Then the moved ids get new pointers instead.
-- Evicted ids, which no set lists, always need the redirect.
local function merge(call, trace, edit, into, from)
  if from.spans + from.dropped > into.spans + into.dropped then
    into, from = from, into
  end

  local hasRoom = trace.evictedIds < MAX_EVICTED_IDS and trace.lastNode - trace.live < MAX_REDIRECTS
  local needsRedirect = hasRoom or from.dropped > from.forgotten
  local moved = redis.call('ZPOPMIN', open_set_key(from.ref), ALL)
  for i = 1, #moved, 2 do
    append_pair(edit.members, moved[i + 1], moved[i])
    if not needsRedirect then
      -- A damaged member is for the reader to report.
      pcall(append_span_ids, edit.movedIds, moved[i])
    end
  end
  if needsRedirect then
    append_pair(edit.fields, NODE_FIELD .. from.id, into.id)
  else
    append(edit.removedFields, NODE_FIELD .. from.id)
  end
  call.moves = call.moves + moves_in(from)

  into.spans, into.bytes = into.spans + from.spans, into.bytes + from.bytes
  into.dropped, into.forgotten = into.dropped + from.dropped, into.forgotten + from.forgotten
  see(into, from.firstSeen)
  see(into, from.lastSeen)
  into.expiresBy = math.min(into.expiresBy, from.expiresBy)

  trace.nodes[from.id] = into.id
  trace.live = trace.live - 1
  unschedule(call, keys.queue, from.ref)
  unschedule(call, keys.expiries, from.ref)
  return into
end
