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
local MAX_RECORD_BYTES, MAX_RECORD_BYTES_PER_SPAN = 16 * 1024, 4 * 1024
local MAX_SEARCHED_BYTES = 1024 * 1024
-- Assembly makes a set for each segment, in one call.
local MAX_SEGMENTS = 96

local find, sub, pack = string.find, string.sub, struct.pack
local expiry = clock + settings.ttlMs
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
    local top, row, isRoot, _, _, after = struct.unpack(SUBTREE, ARGV[2], at)
    local found = isRoot == 0 and find(record, top, idsAt, true) or tailAt
    if found < topsAt then
      joinsBelow = true
    elseif found >= tailAt then
      added, newTop = added + 1, top
    end
    at, tops, rows = after, tops .. top, rows .. row .. times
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

-- Returns whether the spans were stored and, if some of them were known, their ids. With neither, the trace has to be
-- assembled.
local function gather(call, arrival, record)
  local ref, now, ids = arrival.ref, arrival.now, arrival.ids
  local state, root, mayCycle, segments, spans, bytes = OPEN, ROOT_MISSING, 0, 0, 0, 0
  local firstSeen, lastSeen, dueAt, expiresAt, expiresBy = now, now, math.huge, expiry, expiry + settings.maxSegmentAgeMs
  local timeouts, rootId, idBytes, topBytes, idsAt = '', '', 0, 0, 1
  if record then
    state, root, mayCycle, segments, spans, bytes, firstSeen, lastSeen, dueAt, expiresAt, expiresBy, timeouts, rootId,
      idBytes, topBytes, idsAt = struct.unpack(GATHERED_HEAD, record)
    if #record > MAX_RECORD_BYTES or #record > MAX_RECORD_BYTES_PER_SPAN * arrival.spans
      or #record * arrival.spans > MAX_SEARCHED_BYTES
      or idsAt + idBytes + topBytes > #record + 1 or expiresAt <= clock then
      return false
    end
  end
  record = record or ''
  local topsAt, tailAt = idsAt + idBytes, idsAt + idBytes + topBytes
  local segmentsBefore, spansBefore, dueBefore = segments, spans, dueAt
  local tail = sub(record, tailAt)

  local awaited, knownIds = 0, nil
  if spans > 0 then
    awaited, knownIds = search(ids, record, idsAt, topsAt, tailAt)
  end
  if request.isWhole and state == OPEN then
    tail = add_evidence(tail, spans > 0, arrival.summary)
    if knownIds and evidenceHead then
      append_pair(call.savedRecords, ref, sub(record, 1, tailAt - 1) .. tail)
    end
  end
  spans, bytes = spans + arrival.spans, bytes + arrival.bytes
  if knownIds or state ~= OPEN or arrival.hasCycle or spans >= settings.maxSegmentSpans
    or bytes >= settings.maxSegmentBytes then
    return false, knownIds
  end

  -- The one segment's wrapped id, where that is plain without a walk.
  local top, tops, rows = WHOLE_TRACE_TOP, '', ''
  if request.isWhole then
    segments = 1
  else
    local added, newTop, joinsBelow
    added, newTop, joinsBelow, tops, rows = place_subtrees(arrival, record, idsAt, topsAt, tailAt)
    segments, mayCycle = segments + added - awaited, awaited > 0 and joinsBelow and 1 or mayCycle
    top = segments == 1 and mayCycle == 0 and (newTop or segmentsBefore == 1 and sub(record, topsAt, tailAt - 1))
    if segments > MAX_SEGMENTS then
      return false
    elseif not top and segmentsBefore < 2 then
      -- What was one segment becomes the fork's first subtree.
      tail = pack('>d', firstSeen) .. (spansBefore > 0 and pack(ROW, spansBefore, bytes - arrival.bytes, root, lastSeen,
        expiresAt) or '')
    end
  end

  if arrival.hasRoot then
    root, rootId = ROOT_HELD, rootId == '' and arrival.rootId or rootId
  end
  if now > lastSeen then
    lastSeen = now
  elseif now < firstSeen then
    firstSeen = now
  end

  local storedIds, fork = sub(record, idsAt, topsAt - 1), nil
  if not top then
    local quietMs = math.min(arrival.hasRoot and settings.rootTimeoutMs or math.huge, settings.timeoutMs,
      settings.maxSegmentAgeMs)
    timeouts, dueAt = ownTimeouts, math.min(dueAt, now + quietMs)
    fork = pack(GATHERED_HEAD, OPEN, root, mayCycle, segments, spans, bytes, firstSeen, lastSeen, dueAt, expiresAt,
      expiresBy, #timeouts, timeouts, rootId, idBytes + #ids, topBytes + #tops)
      .. storedIds .. ids .. sub(record, topsAt, tailAt - 1) .. tops .. tail .. rows
    top = segments < 2 and only_top(ref, fork)
    if segments < 2 and not top then
      return false
    end
  end
  if top then
    local quietUntil = lastSeen + (root == ROOT_HELD and settings.rootTimeoutMs or settings.timeoutMs)
    local oldAt = firstSeen + settings.maxSegmentAgeMs
    segments, dueAt = 1, quietUntil < oldAt and quietUntil or oldAt
    expiresAt = expiry < expiresBy and expiry or expiresBy
    record = pack(GATHERED_HEAD, OPEN, root, 0, 1, spans, bytes, firstSeen, lastSeen, dueAt, expiresAt, expiresBy, 0, '',
      rootId, idBytes + #ids, #top) .. storedIds .. ids .. top .. (request.isWhole and tail or '')
  end

  if not add_members(arrival, spansBefore == 0 and expiresBy) then
    return false
  end
  append_pair(call.savedRecords, ref, top and record or fork)
  if dueAt ~= dueBefore then
    schedule(call, keys.queue, ref, dueAt)
  end
  if segments ~= segmentsBefore then
    recount(call, ref, segmentsBefore, segments, expiresAt)
  end
  return true
end
