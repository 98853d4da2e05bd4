-- Adds an arrival to a gathered trace: a new head, and the rest of the record with the arrival appended. Nothing here
-- finds out which segment a span is in. It counts the segments, which takes a plain search for each id: a new top adds
-- one, and a span that was waited for takes one away.
--
-- Most of Redis's time goes here, so the record's fields stay in local variables.
--- @include "call"
--- @include "arrivals"
--- @include "segments"
--- @include "gathered/layout"
--- @include "sampling/evidence"

-- Every arrival searches the record for each of its spans, and writes it again, also to the AOF and the replicas. Past
-- these sizes, the pointers of an assembled trace cost less.
local MAX_RECORD_BYTES, MAX_RECORD_BYTES_PER_SPAN = 16 * 1024, 5 * 1024
local MAX_SEARCHED_BYTES = 1024 * 1024
-- Assembly makes a set for each segment, in one call.
local MAX_SEGMENTS = 96

local find, sub, pack, unpack_bytes, NEVER = string.find, string.sub, struct.pack, struct.unpack, math.huge
local maxSpans, maxBytes = settings.maxSegmentSpans, settings.maxSegmentBytes
local expiry = clock + settings.ttlMs
local latestExpiry = expiry + settings.maxSegmentAgeMs
local shortestRootlessWaitMs = math.min(settings.timeoutMs, settings.maxSegmentAgeMs)
local shortestWaitMs = math.min(settings.rootTimeoutMs, shortestRootlessWaitMs)
local ownTimeouts = pack(TIMEOUTS, settings.rootTimeoutMs, settings.timeoutMs, settings.maxSegmentAgeMs)
local WHOLE_TRACE_TOP = ' !\0'

-- Returns how many of the ids were waited for, and those that are stored already or nothing.
local function search(ids, record, idsAt, topsAt, tailAt)
  local awaited, knownIds, from, size = 0, nil, 1, #ids
  while from < size do
    local to = find(ids, '\0', from, true)
    local id = to - from + 1 == size and ids or sub(ids, from, to)
    local at = find(record, id, idsAt, true) or tailAt
    if at < topsAt then
      knownIds = knownIds or {}
      knownIds[#knownIds + 1] = sub(id, 2, -2)
    elseif at < tailAt then
      awaited = awaited + 1
    end
    from = to + 1
  end
  return awaited, knownIds
end

-- Returns how many of the arrival's tops are new, the last of those, whether another is a stored span, and what the
-- arrival adds to a fork's tops and tail.
local function place_subtrees(arrival, record, idsAt, topsAt, tailAt)
  local added, newTop, joinsBelow, tops, rows = 0, nil, false, '', ''
  local at, nextAt, times = arrival.subtreesAt, arrival.nextAt, pack('>dd', arrival.now, expiry)
  while at < nextAt do
    local top, row, isRoot, _, _, after = unpack_bytes(SUBTREE, ARGV[2], at)
    local found = isRoot == 0 and find(record, top, idsAt, true) or tailAt
    if found < topsAt then
      joinsBelow = true
    elseif found >= tailAt then
      added, newTop = added + 1, top
    end
    at, tops, rows = after, tops == '' and top or tops .. top, rows .. row .. times
  end
  return added, newTop, joinsBelow, tops, rows
end

-- Walks a fork that may have become one segment. Returns its wrapped id, or nothing if it holds a cycle.
local function only_top(ref, record)
  --- @include "gathered/resolve"

  local segments = resolve(read_gathered(new_gathered(ref), record))
  return #segments == 1 and segments[1].root ~= ROOT_IN_CYCLE and wrap_id(segments[1].segmentId)
end

-- Returns false if something else has taken the set's key. Assembly then keeps the new spans apart from the damage.
-- `expiresBy` is given for a set that is new.
local function add_members(arrival, expiresBy)
  local key = base .. 'open:' .. arrival.ref
  if arrival.spans == 0 then
    return true
  elseif type(redis.pcall('ZADD', key, unpack(ARGV, arrival.firstMember, arrival.lastMember))) ~= 'number' then
    return false
  elseif expiresBy then
    redis.call('PEXPIREAT', key, text(expiresBy + settings.marginMs))
  end
  return true
end

-- Keeps the shard's indexes true of a trace that is new, or whose number of segments has changed.
local function recount(call, ref, before, after, expiresAt)
  if before == 0 then
    schedule(call, keys.expiries, ref, expiresAt)
    before = 1
  end
  call.extraSegments = call.extraSegments + after - before
  if before == 1 and after > 1 then
    schedule(call, keys.forks, ref, 0)
  elseif before > 1 and after == 1 then
    unschedule(call, keys.forks, ref)
  end
end

-- Whether a record must be assembled before it takes more spans: it is too long, cut short or expired.
local function is_spent(record, tailAt, expiresAt, arrivingSpans)
  local size = #record
  return size > MAX_RECORD_BYTES or size > MAX_RECORD_BYTES_PER_SPAN * arrivingSpans
    or size * arrivingSpans > MAX_SEARCHED_BYTES or tailAt > size + 1 or expiresAt <= clock
end

-- Returns whether the spans were stored and, if some of them were known, their ids. With neither, the trace has to be
-- assembled.
local function gather(call, arrival, record)
  local ref, now, ids, isWhole = arrival.ref, arrival.now, arrival.ids, request.isWhole
  local state, root, mayCycle, segments, spans, bytes = OPEN, ROOT_MISSING, 0, 0, 0, 0
  local firstSeen, lastSeen, dueAt, expiresAt, expiresBy, rootId = now, now, NEVER, expiry, latestExpiry, ''
  local idBytes, topBytes, idsAt, _ = 0, 0, 1, nil
  if record then
    state, root, mayCycle, segments, spans, bytes, firstSeen, lastSeen, dueAt, expiresAt, expiresBy, _, rootId, idBytes,
      topBytes, idsAt = unpack_bytes(GATHERED_HEAD, record)
  end
  local topsAt, tailAt = idsAt + idBytes, idsAt + idBytes + topBytes
  if record and is_spent(record, tailAt, expiresAt, arrival.spans) then
    return false
  end
  local segmentsBefore, spansBefore, dueBefore = segments, spans, dueAt
  record = record or ''

  local awaited, knownIds, evidence = 0, nil, ''
  if spans > 0 then
    awaited, knownIds = search(ids, record, idsAt, topsAt, tailAt)
  end
  if isWhole and state == OPEN then
    record, evidence = add_evidence(record, tailAt, spans > 0, arrival.summary)
    if knownIds and evidenceHead then
      append_pair(call.savedRecords, ref, record .. evidence)
    end
  end
  spans, bytes = spans + arrival.spans, bytes + arrival.bytes
  if knownIds or state ~= OPEN or arrival.hasCycle or spans >= maxSpans or bytes >= maxBytes then
    return false, knownIds
  end

  -- While the trace is plainly one segment, `top` is that segment's wrapped id if it is new, and otherwise true.
  local top, tops, rows, firstRow = segments > 0 or WHOLE_TRACE_TOP, '', '', ''
  if not isWhole then
    local added, newTop, joinsBelow
    added, newTop, joinsBelow, tops, rows = place_subtrees(arrival, record, idsAt, topsAt, tailAt)
    segments, mayCycle = segments + added - awaited, awaited > 0 and joinsBelow and 1 or mayCycle
    top = segments == 1 and mayCycle == 0 and (newTop or segmentsBefore == 1)
    if segments > MAX_SEGMENTS then
      return false
    elseif not top and segmentsBefore < 2 then
      -- What was one segment becomes the fork's first subtree.
      firstRow = pack('>d', firstSeen)
        .. (spansBefore > 0 and pack(ROW, spansBefore, bytes - arrival.bytes, root, lastSeen, expiresAt) or '')
    end
  end

  if arrival.hasRoot then
    root, rootId = ROOT_HELD, rootId == '' and arrival.rootId or rootId
  end
  firstSeen, lastSeen = now < firstSeen and now or firstSeen, now > lastSeen and now or lastSeen

  local saved
  if not top then
    local earliest = now + (arrival.hasRoot and shortestWaitMs or shortestRootlessWaitMs)
    dueAt = earliest < dueAt and earliest or dueAt
    saved = pack(GATHERED_HEAD, OPEN, root, mayCycle, segments, spans, bytes, firstSeen, lastSeen, dueAt, expiresAt,
      expiresBy, #ownTimeouts, ownTimeouts, rootId, idBytes + #ids, topBytes + #tops) .. sub(record, idsAt, topsAt - 1)
      .. ids .. sub(record, topsAt, tailAt - 1) .. tops .. sub(record, tailAt) .. firstRow .. rows
    top = segments < 2 and only_top(ref, saved)
    if segments < 2 and not top then
      return false
    end
  end
  if top then
    local quietUntil = lastSeen + (root == ROOT_HELD and settings.rootTimeoutMs or settings.timeoutMs)
    local oldAt = firstSeen + settings.maxSegmentAgeMs
    segments, dueAt = 1, quietUntil < oldAt and quietUntil or oldAt
    expiresAt = expiry < expiresBy and expiry or expiresBy
    -- The ids of one segment have no order, so the new ones go in front, and the rest is copied in one piece.
    local rest = top == true and sub(record, idsAt) or sub(record, idsAt, topsAt - 1) .. top
    saved = pack(GATHERED_HEAD, OPEN, root, 0, 1, spans, bytes, firstSeen, lastSeen, dueAt, expiresAt, expiresBy, 0, '',
      rootId, idBytes + #ids, top == true and topBytes or #top) .. ids .. rest .. evidence
  end

  if not add_members(arrival, spansBefore == 0 and expiresBy) then
    return false
  end
  append_pair(call.savedRecords, ref, saved)
  if dueAt ~= dueBefore then
    schedule(call, keys.queue, ref, dueAt)
  end
  if segments ~= segmentsBefore then
    recount(call, ref, segmentsBefore, segments, expiresAt)
  end
  return true
end
