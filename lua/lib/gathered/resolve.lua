-- Finds the segments of a fork, by following each subtree's top to the subtree that holds it.
--- @include "gathered/record"

local function row_of(fork, number)
  return struct.unpack(ROW, fork.record, fork.tailAt + 8 + (number - 1) * ROW_BYTES)
end

-- Returns each subtree's top, and for each span id the number of the subtree that holds it.
local function list_subtrees(fork)
  local count = (#fork.record + 1 - fork.tailAt - 8) / ROW_BYTES
  local tops, ids, holders, last = ids_in(fork.record, count, fork.topsAt), span_ids_of(fork), {}, 0
  for number = 1, count do
    local first = last + 1
    last = last + row_of(fork, number)
    for i = first, last do
      holders[ids[i]] = number
    end
  end
  return tops, holders
end

-- Returns a fork's segments, the subtree that holds each span id, and the segment of each subtree. A segment has the
-- number of its first subtree as its id, and so keeps its ref while other segments come and go.
local function resolve(fork)
  local tops, holders = list_subtrees(fork)
  local rootTimeoutMs, timeoutMs, maxSegmentAgeMs = struct.unpack(TIMEOUTS, fork.timeouts)
  local segments, segmentOf, byId, visitors = {}, {}, {}, {}

  for number = 1, #tops do
    local spans, bytes, isRoot, now, expiresAt = row_of(fork, number)

    -- A root's subtree holds its own top. The walk meets no subtree twice, so their number bounds it.
    local at = number
    while not segmentOf[at] and visitors[at] ~= number and holders[tops[at]] do
      visitors[at], at = number, holders[tops[at]]
    end
    local segment = segmentOf[at] or byId[tops[at]]
    if not segment then
      local id = text(number)
      segment = {
        ref = string.sub(fork.ref, 1, -2) .. id, id = id, state = OPEN, segmentId = tops[at], rootId = '',
        root = holders[tops[at]] and ROOT_IN_CYCLE or ROOT_MISSING, isContinuation = false,
        spans = 0, bytes = 0, dropped = 0, forgotten = 0, dueAt = 0,
        firstSeen = number == 1 and struct.unpack('>d', fork.record, fork.tailAt) or now, lastSeen = now,
        expiresAt = 0, expiresBy = number == 1 and fork.expiresBy or expiresAt + maxSegmentAgeMs,
      }
      segments[#segments + 1], byId[tops[at]] = segment, segment
    end
    at = number
    while at and not segmentOf[at] do
      segmentOf[at], at = segment, holders[tops[at]]
    end

    segment.root = isRoot == 1 and ROOT_HELD or segment.root
    segment.spans, segment.bytes = segment.spans + spans, segment.bytes + bytes
    see(segment, now)
    segment.expiresAt = math.min(expiresAt, segment.expiresBy)
  end

  local timeouts = { rootTimeoutMs = rootTimeoutMs, timeoutMs = timeoutMs, maxSegmentAgeMs = maxSegmentAgeMs }
  for _, segment in ipairs(segments) do
    segment.dueAt = deadline_of(segment, timeouts)
  end
  return segments, holders, segmentOf
end

-- For scripts that only read, to which a damaged record holds no segments.
local function segments_of(fork)
  local isRead, segments = pcall(resolve, fork)
  return isRead and segments or {}
end
