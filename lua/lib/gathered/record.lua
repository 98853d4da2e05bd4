-- A gathered trace's record as a table. While the trace is one segment, that is the segment's, with these fields as well:
--
--   segments   how many segments it has. With more than one it is a fork, and the other fields are of all together.
--   mayCycle   a subtree has joined spans both above and below it, so `segments` may miss a cycle
--   dueAt      its score in the queue: the deadline or, for a fork, a time no later than the first deadline
--   timeouts   in a fork, those of the latest writer, packed, for whoever works out its deadlines
--
-- Only the head is unpacked. The other sections stay in `record`, and start at these places:
--
--   idsAt      the wrapped id of each span; in a fork, subtree by subtree
--   topsAt     the wrapped id of the segment or, in a fork, of each subtree's top
--   tailAt     its claim and its evidence, if it has them. In a fork, the first subtree's firstSeen and then a ROW for
--              each subtree.
--
-- A fork's first subtree is the one segment that it was before.
--- @include "segments"
--- @include "ids"
--- @include "gathered/layout"

local function read_gathered(trace, record)
  local idBytes, topBytes, idsAt
  trace.state, trace.root, trace.mayCycle, trace.segments, trace.spans, trace.bytes, trace.firstSeen, trace.lastSeen,
    trace.dueAt, trace.expiresAt, trace.expiresBy, trace.timeouts, trace.rootId, idBytes, topBytes, idsAt =
    struct.unpack(GATHERED_HEAD, record)
  trace.record, trace.idsAt, trace.topsAt, trace.tailAt = record, idsAt, idsAt + idBytes, idsAt + idBytes + topBytes
  if trace.tailAt > #record + 1 then
    error('a gathered record is cut short')
  end
  return trace
end

local function span_ids_of(trace)
  return ids_in(trace.record, trace.spans, trace.idsAt)
end

-- Naming every field at once saves Lua from growing the table.
local function new_gathered(ref)
  return {
    ref = ref, id = '1', isGathered = true, isContinuation = false, dropped = 0, forgotten = 0, segmentId = '',
    state = OPEN, root = ROOT_MISSING, mayCycle = 0, segments = 0, spans = 0, bytes = 0, firstSeen = 0, lastSeen = 0,
    dueAt = 0, expiresAt = 0, expiresBy = 0, timeouts = '', rootId = '', record = '', idsAt = 0, topsAt = 0, tailAt = 0,
    claim = false, verdict = '', evidence = '',
  }
end

local function is_fork(trace)
  return trace.isGathered and trace.segments > 1
end
