-- Gives each part of a trace the trace's one verdict, and counts its spans under it.
--- @include "call"
--- @include "sampling/remember"
--- @include "sampling/whole"

local KEPT_UNJUDGED = '+ '
local LATENESS_BOUNDS_MS = { 1000, 2000, 5000, 10000, 20000, 30000, 60000, 120000, 300000, 600000, math.huge }

local function is_kept(verdict)
  return string.sub(verdict, 1, 1) == '+'
end

-- A verdict of a dry run is neither.
local function is_dropped(verdict)
  return string.sub(verdict, 1, 1) == '-'
end

-- Four bytes of tenths of a second go round in 13 years.
local function tenths(ms)
  return math.floor(ms / 100) % 2 ^ 32
end

local function begin_settling(generations, ttlMs)
  keep_generations(generations, ttlMs)
  -- Traces and spans are counted by verdict.
  return { generations = generations, traces = {}, spans = {}, counts = {}, late = {}, ttlMs = ttlMs }
end

-- Tells flushers without policies that what they deliver here needs a verdict.
local function note_judging(settling)
  settling.generations.judgedUntil = math.max(settling.generations.judgedUntil, clock + settling.ttlMs)
end

local function add_count(settling, field, amount)
  settling.counts[field] = (settling.counts[field] or 0) + amount
end

local function count_late(settling, spans, lateMs, isWanted)
  add_count(settling, isWanted and 'wanted' or 'unwanted', spans)
  settling.late[#settling.late + 1] = { spans, isWanted, lateMs }
  for _, bound in ipairs(lateMs and LATENESS_BOUNDS_MS or {}) do
    if lateMs <= bound then
      return add_count(settling, '<' .. text(bound), spans)
    end
  end
end

-- Parts that were waiting for the verdict are due now.
local function wake_parts(trace, now)
  local parts = new_list()
  for id = 1, trace.lastNode do
    append_pair(parts, text(now), trace.name .. ' ' .. id)
  end
  for first = 1, parts.length, CHUNK do
    redis.call('ZADD', keys.queue, 'XX', 'LT', unpack(parts, first, math.min(parts.length, first + CHUNK - 1)))
  end
end

-- Returns the verdict of a part that has not been counted yet, and whether that is the proposed one, as the trace had
-- none. `isWanted` says that a policy would keep the part's spans, should they be late.
-- `judgedSpans` is how many spans the trace had when it was judged; any others came late.
local function settle(settling, name, segment, trace, proposal, isWanted, judgedSpans)
  local whole = whole_of(segment, trace)
  local remembered, lastSeen, digest, field, bucket = find_verdict(settling.generations, name)
  local earlier = whole.verdict ~= '' and whole.verdict or remembered
  local verdict, seenAt = earlier or proposal, math.max(whole.lastSeen, segment.lastSeen)
  if digest then
    remember_verdict(settling.generations, verdict, lastSeen or tenths(seenAt), digest, field, bucket)
  end
  if trace and whole.verdict == '' and is_whole(name) then
    whole.verdict, whole.onTime = verdict, earlier and 0 or trace.lastNode
    redis.call('HSET', trace.key, WHOLE_FIELD, encode_whole(whole))
    wake_parts(trace, seenAt)
  end

  settling.traces[verdict] = (settling.traces[verdict] or 0) + (earlier and 0 or 1)
  settling.spans[verdict] = (settling.spans[verdict] or 0) + segment.spans
  if earlier and not is_kept(verdict) and tonumber(segment.id) > (whole.onTime or 0) then
    local lateTenths = lastSeen and (tenths(segment.lastSeen) - lastSeen + 2 ^ 31) % 2 ^ 32 - 2 ^ 31
    count_late(settling, segment.spans, lateTenths and 100 * math.max(lateTenths, 0), isWanted)
  elseif not earlier and whole.spans > (judgedSpans or whole.spans) and not is_kept(verdict) then
    count_late(settling, whole.spans - judgedSpans, 0, false)
  end
  return verdict, not earlier
end

-- Returns what was counted, for the caller's metrics: { counts: { field: change }, late: [[spans, isWanted, ms]] }.
-- It always writes, so that a WAIT after the call covers a verdict that another connection has just stored.
local function end_settling(call, settling)
  save_generations(settling.generations)
  for verdict, traces in pairs(settling.traces) do
    local outcome = (is_kept(verdict) and '+' or '-') .. string.match(verdict, ' (.*)$')
    add_count(settling, 't' .. outcome, traces)
    add_count(settling, 's' .. outcome, settling.spans[verdict])
  end
  for field, change in pairs(settling.counts) do
    redis.call('HINCRBY', keys.sampled, field, text(change))
  end
  call.written[keys.sampled] = true
  return { counts = settling.counts, late = settling.late }
end
