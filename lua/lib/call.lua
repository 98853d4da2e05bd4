-- What one call of a script shares: its writes to the shard's own keys, gathered so that each command is sent once, and
-- what it has counted. Functions that add to these take the table as their first argument.
--- @include "shard"
--- @include "lists"

local function new_call()
  return {
    -- By sorted set: scores and members to add, and members to remove.
    additions = {},
    removals = {},
    -- Of gathered traces.
    savedRecords = new_list(),
    droppedRecords = new_list(),
    droppedSets = new_list(),
    -- The change in how many more segments the forks hold than they have entries in the queue.
    extraSegments = 0,
    -- The shard's keys that this call may have created.
    written = {},
    counts = {},
    drops = {},
    -- How many spans it has moved or given a pointer. Past a limit, it leaves other traces to the next call.
    moves = 0,
  }
end

-- A full Redis refuses a script only if its first write can grow memory. This one cannot.
local function allow_when_full()
  redis.call('HDEL', keys.state, '')
end

local function list_of(lists, key)
  local list = lists[key]
  if not list then
    list = new_list()
    lists[key] = list
  end
  return list
end

local function schedule(call, key, member, at)
  append_pair(call.additions[key] or list_of(call.additions, key), text(at), member)
end

local function unschedule(call, key, member)
  append(call.removals[key] or list_of(call.removals, key), member)
end

-- What was both added and removed since the last call of this function ends up removed.
local function apply_writes(call)
  if call.savedRecords.length > 0 then
    send('HSET', keys.gathered, call.savedRecords)
    call.written[keys.gathered] = true
  end
  send('HDEL', keys.gathered, call.droppedRecords)
  local sets = call.droppedSets
  if sets.length > 0 then
    redis.call('UNLINK', unpack(sets, 1, sets.length))
    sets.length = 0
  end
  for key, list in pairs(call.additions) do
    send('ZADD', key, list)
    call.written[key] = true
  end
  for key, list in pairs(call.removals) do
    send('ZREM', key, list)
  end
  if call.extraSegments ~= 0 then
    redis.call('HINCRBY', keys.state, 'extraSegments', text(call.extraSegments))
    call.extraSegments = 0
  end
end

local function count(call, name, spans)
  if spans ~= 0 then
    call.counts[name] = (call.counts[name] or 0) + spans
  end
end

-- Spans leave the buffer here and nowhere else, each under one reason.
local function count_leaving(call, ref, reason, spans)
  count(call, 'buffered', -spans)
  count(call, reason, spans)
  if reason ~= 'delivered' and spans > 0 then
    call.drops[#call.drops + 1] = { ref, reason, spans }
  end
end

-- An emptied key loses its expiry, so each write sets it again. No process shortens what another asked for.
local function keep_shard(call)
  local keptUntil, written = shard.keptUntil, call.written
  if keptUntil < clock + settings.shardLifeMs and (shard.format or next(written) or next(call.counts)) then
    keptUntil = clock + settings.shardLifeMs + settings.marginMs
    redis.call('HSET', keys.state, 'keptUntil', text(keptUntil))
    for _, key in pairs(keys) do
      written[key] = true
    end
  end
  for key in pairs(written) do
    redis.call('PEXPIREAT', key, text(keptUntil))
  end
end

-- Ends a script that writes. Returns MessagePack [result, { counter: change }, [[ref, reason, spans]]].
local function finish(call, result)
  apply_writes(call)
  for name, change in pairs(call.counts) do
    redis.call('HINCRBY', keys.state, name, text(change))
  end
  keep_shard(call)
  return cmsgpack.pack({ result, call.counts, call.drops })
end
