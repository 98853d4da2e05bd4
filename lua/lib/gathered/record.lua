-- A gathered trace's record as a table. While the trace is one segment, that is the segment's, with these fields as well:
--
--   segments   how many segments it has. With more than one it is a fork, and the other fields are of all together.
--   mayCycle   a subtree has joined spans both above and below it, so `segments` may miss a cycle
--   dueAt      its score in the queue: the deadline or, for a fork, a time no later than the first deadline
--   timeouts   in a fork, those of the latest writer, packed, for whoever works out its deadlines
--   ids        the wrapped id of each span, in the order of arrival
--   tops       the wrapped id of the segment or, in a fork, of each subtree's top
--   tail       its claim and its evidence, if it has them. In a fork, the first subtree's firstSeen and then a ROW for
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
  local topsAt, tailAt = idsAt + idBytes, idsAt + idBytes + topBytes
  if tailAt > #record + 1 then
    error('a gathered record is cut short')
  end
  trace.ids, trace.tops = string.sub(record, idsAt, topsAt - 1), string.sub(record, topsAt, tailAt - 1)
  trace.tail = tailAt > #record and '' or string.sub(record, tailAt)
  return trace
end

local function encode_gathered(trace)
  local ids, tops, timeouts = trace.ids, trace.tops, trace.timeouts
  return struct.pack(GATHERED_HEAD, trace.state, trace.root, trace.mayCycle, trace.segments, trace.spans, trace.bytes,
    trace.firstSeen, trace.lastSeen, trace.dueAt, trace.expiresAt, trace.expiresBy, #timeouts, timeouts, trace.rootId,
    #ids, #tops) .. ids .. tops .. trace.tail
end

-- Naming every field at once saves Lua from growing the table.
local function new_gathered(ref)
  return {
    ref = ref, id = '1', isGathered = true, isContinuation = false, dropped = 0, forgotten = 0, segmentId = '',
    state = OPEN, root = ROOT_MISSING, mayCycle = 0, segments = 0, spans = 0, bytes = 0, firstSeen = 0, lastSeen = 0,
    dueAt = 0, expiresAt = 0, expiresBy = 0, timeouts = '', rootId = '', ids = '', tops = '', tail = '',
    claim = false, verdict = '', evidence = '',
  }
end

local function is_fork(trace)
  return trace.isGathered and trace.segments > 1
end
