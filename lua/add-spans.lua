-- Adds spans to their traces. A trace stays gathered while it can, and is assembled when it cannot.
--
-- A trace with a span that is already known is left as it is and reported, and the client sends it again without
-- that span. So no block holds a duplicate, and running this script twice stores nothing twice. A trace that would
-- take too long is left as it is too, and comes again in smaller batches.
--
-- KEYS     see lib/shard.lua
-- ARGV[1]  { traces, isWhole, gate, duplicates, rejected, dictionaryIds, copies }. `traces` is their number,
--          and none is named twice. `gate` is absent from a writer without policies; see lib/sampling/evidence.lua.
--          The two counts are the client's.
-- ARGV[2…] see lib/arrivals.lua. Then `copies` dictionaries, once the script has asked for them.
-- Returns  "closed" or "needs-dictionary" without storing anything, or
--          { known: [[trace index, [span id]]], deferred: [[trace index, [[span id]]]], depth }
--- @include "dictionaries"
--- @include "gathered/add"

local call = new_call()
local result = { known = {}, deferred = {}, depth = 0 }

-- Of the traces without a record, returns the set of indexes of those that are assembled, or have to be: a late span
-- keeps its trace's verdict beside it, and only an assembled trace has a place for that.
local function look_up_others(indexes)
  local hashes, assembled = {}, {}
  for i, index in ipairs(indexes) do
    hashes[i] = trace_key(string.sub(ARGV[2 + index], 1, -3))
  end
  -- Few traces are assembled, so one command usually rules it out for all.
  local left = redis.call('EXISTS', unpack(hashes))
  for i = 1, left > 0 and #hashes or 0 do
    if left > 0 and (left > #hashes - i or redis.call('EXISTS', hashes[i]) == 1) then
      assembled[indexes[i]], left = true, left - 1
    end
  end
  if request.gate then
    --- @include "sampling/verdicts"

    local generations = load_generations()
    for _, index in ipairs(indexes) do
      assembled[index] = assembled[index] or find_verdict(generations, string.sub(ARGV[2 + index], 1, -3))
    end
  end
  return assembled
end

-- If Redis has lost a trace's record, its set may be left. New spans must not join that one.
local function clear_sets(indexes, assembled)
  for _, index in ipairs(indexes) do
    if not assembled[index] then
      append(call.droppedSets, open_set_key(ARGV[2 + index]))
    end
  end
  apply_writes(call)
end

-- Returns how many spans it stored, and the set of indexes of the traces that are left over, or nothing.
local function gather_all()
  local records, others = redis.call('HMGET', keys.gathered, unpack(ARGV, 3, 2 + request.traces)), {}
  for index = 1, #records do
    if not records[index] then
      others[#others + 1] = index
    end
  end
  local assembled = #others > 0 and look_up_others(others) or others
  clear_sets(others, assembled)

  local arrival, stored, leftOver = before_first_arrival(), 0, nil
  for index = 1, #records do
    advance(arrival)
    local isRead, isStored, knownIds
    if not assembled[index] then
      -- A damaged record is left for assembly to drop. An error would stop this call halfway.
      isRead, isStored, knownIds = pcall(gather, call, arrival, records[index])
    end
    if isRead and isStored then
      stored = stored + arrival.spans
    elseif knownIds then
      table.insert(result.known, { index - 1, knownIds })
    else
      leftOver = leftOver or {}
      leftOver[index] = true
    end
  end
  return stored, leftOver
end

-- Lua creates every function of a script anew on each call. Most calls need none of these, so they are included here.
-- Returns how many spans it stored.
local function assemble_and_tidy(leftOver)
  --- @include "expiry"
  --- @include "assembled/sweep"
  --- @include "assembled/add"

  sweep()
  expire(call)
  local arrival, stored = before_first_arrival(), 0
  for index = 1, request.traces do
    advance(arrival)
    if leftOver[index] then
      local depth, knownIds, batches = add_to_assembled(call, arrival)
      if depth then
        stored, result.depth = stored + arrival.spans, math.max(result.depth, depth)
      else
        table.insert(knownIds and result.known or result.deferred, { index - 1, knownIds or batches })
      end
    end
  end
  return stored
end

if shard.format ~= settings.format then
  return finish(call, 'closed')
end

-- The first write is one that a full Redis refuses, and one that gives WAIT something to wait for.
redis.call('HINCRBY', keys.state, 'accepted', '0')
for i, id in ipairs(request.dictionaryIds) do
  if not keep_dictionary(call, id, request.copies and ARGV[#ARGV - request.copies + i]) then
    return finish(call, 'needs-dictionary')
  end
end

local accepted, leftOver = 0, nil
if request.traces > 0 then
  accepted, leftOver = gather_all()
  apply_writes(call)
end
if leftOver or redis.call('ZCOUNT', keys.expiries, '-inf', text(clock)) > 0 then
  accepted = accepted + assemble_and_tidy(leftOver or {})
end

count(call, 'accepted', accepted)
count(call, 'buffered', accepted)
count(call, 'duplicates', request.duplicates or 0)
count(call, 'rejected', request.rejected or 0)
return finish(call, result)
