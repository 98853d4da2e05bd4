-- Adds an arrival to a gathered trace. Nothing here finds out which segment a span is in. It counts the segments, which
-- takes a plain search for each id: a new top adds one, and a span that was waited for takes one away.
--- @include "call"
--- @include "arrivals"
--- @include "gathered/resolve"

-- Every arrival copies the record, and searches it for each of its spans. Past these sizes, pointers cost less.
local MAX_RECORD_BYTES = 16 * 1024
local MAX_SEARCHED_BYTES = 1024 * 1024
-- Assembly makes a set for each segment, in one call.
local MAX_SEGMENTS = 96

local find, min = string.find, math.min
local ownTimeouts = struct.pack(TIMEOUTS, settings.rootTimeoutMs, settings.timeoutMs, settings.maxSegmentAgeMs)
local expiry = clock + settings.ttlMs

local function start_gathered(trace, arrival)
  trace.state, trace.root, trace.mayCycle, trace.segments, trace.spans, trace.bytes = OPEN, ROOT_MISSING, 0, 0, 0, 0
  trace.firstSeen, trace.lastSeen, trace.dueAt = arrival.now, arrival.now, math.huge
  trace.expiresAt, trace.expiresBy = expiry, expiry + settings.maxSegmentAgeMs
  trace.rootId, trace.ids, trace.tops, trace.tail = '', '', '', ''
end

-- Returns how many of a subtree's spans were waited for, and adds those that are stored already to `knownIds`.
local function search(trace, ids, spans, knownIds)
  local awaited, from = 0, 1
  for _ = 1, spans do
    local id = ids
    if spans > 1 then
      local to = find(ids, '\0', from, true)
      id, from = string.sub(ids, from, to), to + 1
    end
    if find(trace.ids, id, 1, true) then
      knownIds = knownIds or {}
      knownIds[#knownIds + 1] = unwrap_id(id)
    elseif find(trace.tops, id, 1, true) then
      awaited = awaited + 1
    end
  end
  return awaited, knownIds
end

-- Returns how many segments the trace has with the arrival, the wrapped id if that is one and no walk is needed to
-- tell, and the arrival's ids that are stored already.
local function count_segments(trace, arrival)
  local segments, top, knownIds = trace.segments, trace.segments == 1 and trace.tops, nil
  local newTop
  for i = arrival.first, arrival.last, SUBTREE_COLUMNS do
    local awaited = 0
    if trace.spans > 0 then
      awaited, knownIds = search(trace, subtrees[i + 1], subtrees[i + 3], knownIds)
    end
    if subtrees[i + 2] ~= true and find(trace.ids, subtrees[i], 1, true) then
      trace.mayCycle = awaited > 0 and 1 or trace.mayCycle
    elseif subtrees[i + 2] == true or not find(trace.tops, subtrees[i], 1, true) then
      segments, newTop = segments + 1, subtrees[i]
    end
    segments, top = segments - awaited, awaited == 0 and top
  end
  return segments, segments == 1 and trace.mayCycle == 0 and (newTop or top), knownIds
end

-- Returns what the arrival adds to a fork's tops and tail. A trace of one segment gets that segment's row first.
local function rows_of(trace, arrival)
  local tops, rows = '', ''
  if trace.segments == 0 then
    rows = struct.pack('>d', arrival.now)
  elseif trace.segments == 1 then
    rows = struct.pack('>d', trace.firstSeen)
      .. struct.pack(ROW, trace.spans, trace.bytes, trace.root, trace.lastSeen, trace.expiresAt)
  end
  for i = arrival.first, arrival.last, SUBTREE_COLUMNS do
    tops = tops .. subtrees[i]
    rows = rows .. struct.pack(ROW, subtrees[i + 3], subtrees[i + 4], subtrees[i + 2] and 1 or 0, arrival.now, expiry)
  end
  return tops, rows
end

-- Counts the arrival into the trace's totals. Returns its ids, and whether it has a root.
local function add_totals(trace, arrival)
  local ids, hasRoot = '', false
  for i = arrival.first, arrival.last, SUBTREE_COLUMNS do
    ids = ids .. subtrees[i + 1]
    local root = subtrees[i + 2]
    if root then
      hasRoot, trace.root = true, ROOT_HELD
      if root ~= true and trace.rootId == '' then
        trace.rootId = root
      end
    end
  end
  trace.spans, trace.bytes, trace.timeouts = trace.spans + arrival.spans, trace.bytes + arrival.bytes, ownTimeouts
  see(trace, arrival.now)
  return ids, hasRoot
end

-- Walks a trace that may have become one segment. Returns its wrapped id, or nothing if it holds a cycle.
local function only_top(trace, ids, tops, rows)
  local segments = resolve(read_gathered(new_gathered(trace.ref), encode_gathered(trace, ids, tops, rows)))
  return #segments == 1 and segments[1].root ~= ROOT_IN_CYCLE and wrap_id(segments[1].segmentId)
end

local function can_take(trace, arrival)
  return trace.state == OPEN and not arrival.hasCycle and trace.spans + arrival.spans < settings.maxSegmentSpans
    and trace.bytes + arrival.bytes < settings.maxSegmentBytes
end

local function store(call, trace, arrival, segmentsBefore, hasMoved, record)
  local ref, key, segments = trace.ref, open_set_key(trace.ref), trace.segments
  -- If something else has taken the set's key, assembly keeps the new spans apart from the damage.
  if arrival.spans > 0
    and type(redis.pcall('ZADD', key, unpack(ARGV, arrival.firstMember, arrival.lastMember))) ~= 'number' then
    return false
  end
  append_pair(call.savedRecords, ref, record)
  if hasMoved then
    schedule(call, keys.queue, ref, trace.dueAt)
  end
  if trace.spans == arrival.spans then
    redis.call('PEXPIREAT', key, text(trace.expiresBy + settings.marginMs))
  end
  if segmentsBefore == 0 then
    schedule(call, keys.expiries, ref, trace.expiresAt)
    segmentsBefore = 1
  end
  if segmentsBefore == 1 and segments > 1 then
    schedule(call, keys.forks, ref, 0)
  elseif segmentsBefore > 1 and segments == 1 then
    unschedule(call, keys.forks, ref)
  end
  call.extraSegments = call.extraSegments + segments - segmentsBefore
  return true
end

-- `trace` is a table to work in, with the trace's ref. Returns whether the spans were stored and, if some of them were
-- known, their ids. With neither, the trace has to be assembled.
local function gather(call, trace, record, arrival)
  if not record then
    start_gathered(trace, arrival)
  elseif #record > MAX_RECORD_BYTES or #record * arrival.spans > MAX_SEARCHED_BYTES
    or read_gathered(trace, record).expiresAt <= clock then
    return false
  end

  local segments, top, knownIds = count_segments(trace, arrival)
  local evidence = (gate or trace.tail ~= '') and trace.state == OPEN and is_whole(trace.ref)
    and add_evidence(trace.tail, trace.spans > 0, arrival)
  if knownIds and evidence and gate then
    trace.tail = evidence
    append_pair(call.savedRecords, trace.ref, encode_gathered(trace, '', '', ''))
  end
  if knownIds or segments > MAX_SEGMENTS or not can_take(trace, arrival) then
    return false, knownIds
  end

  local tops, rows = '', ''
  if not top then
    tops, rows = rows_of(trace, arrival)
  end
  local ids, hasRoot = add_totals(trace, arrival)
  local segmentsBefore, dueBefore = trace.segments, trace.dueAt
  if segments > 1 then
    local quietMs = min(hasRoot and settings.rootTimeoutMs or math.huge, settings.timeoutMs, settings.maxSegmentAgeMs)
    trace.dueAt = min(dueBefore, arrival.now + quietMs)
  else
    top = top or only_top(trace, ids, tops, rows)
    if not top then
      return false
    end
    segments, tops, rows = 1, '', ''
    trace.tops, trace.tail, trace.timeouts, trace.mayCycle = top, evidence or '', '', 0
    local isLate = gate and (arrival.isLate or dueBefore <= trace.firstSeen)
    trace.dueAt, trace.expiresAt = isLate and trace.firstSeen or deadline_of(trace, settings), min(expiry, trace.expiresBy)
  end

  trace.segments = segments
  return store(call, trace, arrival, segmentsBefore, trace.dueAt ~= dueBefore, encode_gathered(trace, ids, tops, rows))
end
