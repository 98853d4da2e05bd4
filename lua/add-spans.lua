-- Adds spans to their traces. A trace stays gathered while it can, and is assembled when it cannot.
--
-- A trace with a span that is already known is left as it is and reported, and the client sends it again without
-- that span. So no block holds a duplicate, and running this script twice stores nothing twice. A trace that would
-- take too long is left as it is too, and comes again in portions.
--
-- KEYS     see lib/shard.lua
-- ARGV[1]  settings, { traces, subtrees, gate, evidence, duplicates, rejected, dictionaryIds, copies }. No trace is
--          named twice. lib/arrivals.lua describes the first four, and the two counts are the client's.
-- ARGV[2…] score, member, ...; lib/members.lua describes them. Then the dictionary, once the script has asked for it.
-- Returns  "closed" or "needs-dictionary" without storing anything, or
--          { known: [[trace index, [span id]]], deferred: [[trace index, [[span id]]]], depth }
--- @include "dictionaries"
--- @include "gathered/add"
--- @include "sampling/verdicts"

local call = new_call()
local result = { known = {}, deferred = {}, depth = 0 }
local accepted = 0

local function report_known(arrival, knownIds)
  table.insert(result.known, { arrival.index, knownIds })
end

-- Returns each trace's ref, and its record or false. A trace that is assembled has true in place of a record.
local function look_up_traces()
  local refs, unknown, hashes = {}, {}, {}
  for i = 1, #request.traces / TRACE_COLUMNS do
    refs[i] = request.traces[(i - 1) * TRACE_COLUMNS + 1] .. ' 1'
  end
  local records = #refs > 0 and redis.call('HMGET', keys.gathered, unpack(refs)) or {}
  for i = 1, #refs do
    if not records[i] then
      unknown[#unknown + 1], hashes[#hashes + 1] = i, trace_key(request.traces[(i - 1) * TRACE_COLUMNS + 1])
    end
  end
  -- Few traces are assembled, so one command usually rules it out for all.
  local assembled = #hashes > 0 and redis.call('EXISTS', unpack(hashes)) or 0
  for i = 1, #hashes do
    if assembled > 0 and (assembled > #hashes - i or redis.call('EXISTS', hashes[i]) == 1) then
      records[unknown[i]], assembled = true, assembled - 1
    end
  end
  return refs, records
end

-- Returns the set of indexes of the traces that are left over, or nothing.
local function gather_all()
  local refs, records = look_up_traces()
  local arrival, trace, leftOver = before_first_arrival(), new_gathered(''), nil
  local generations
  for i = 1, #refs do
    advance(arrival)
    if gate then
      generations = generations or not records[i] and load_generations()
      arrival.isLate = not records[i] and find_verdict(generations, arrival.name)
    end
    trace.ref = refs[i]
    local isRead, isStored, knownIds
    if records[i] ~= true then
      -- A damaged record is left for assembly to drop. An error would stop this call halfway.
      isRead, isStored, knownIds = pcall(gather, call, trace, records[i], arrival)
    end
    if isRead and isStored then
      accepted = accepted + arrival.spans
    elseif knownIds then
      report_known(arrival, knownIds)
    else
      leftOver = leftOver or {}
      leftOver[i] = true
    end
  end
  apply_writes(call)
  return leftOver
end

-- Lua creates every function of a script anew on each call. Most calls need none of these, so they are included here.
local function assemble_and_tidy(leftOver)
  --- @include "upkeep"
  --- @include "assembled/sweep"
  --- @include "assembled/add"

  sweep()
  expire(call)
  local arrival = before_first_arrival()
  for i = 1, #request.traces / TRACE_COLUMNS do
    advance(arrival)
    if leftOver[i] then
      local depth, knownIds, portions = add_to_assembled(call, arrival)
      if depth then
        accepted, result.depth = accepted + arrival.spans, math.max(result.depth, depth)
      elseif knownIds then
        report_known(arrival, knownIds)
      else
        table.insert(result.deferred, { arrival.index, portions })
      end
    end
  end
end

if shard.format ~= settings.format then
  return finish(call, 'closed')
end

-- The first write is one that a full Redis refuses, and one that gives WAIT something to wait for.
redis.call('HINCRBY', keys.state, 'accepted', '0')
for i, id in ipairs(request.dictionaryIds) do
  if not keep_dictionary(call, id, request.copies > 0 and ARGV[#ARGV - request.copies + i]) then
    return finish(call, 'needs-dictionary')
  end
end

local leftOver = gather_all()
if leftOver or redis.call('ZCOUNT', keys.expiries, '-inf', text(clock)) > 0 then
  assemble_and_tidy(leftOver or {})
end

count(call, 'accepted', accepted)
count(call, 'buffered', accepted)
count(call, 'duplicates', request.duplicates)
count(call, 'rejected', request.rejected)
return finish(call, result)
