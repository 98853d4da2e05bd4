-- Reads open segments in the order of the queue, by deadline and then by ref, forward or backward between two
-- positions. A position is [deadline, ref]; it need not be in the queue. A fork's segments are not in the queue one by
-- one, so they are left to list-forks.lua.
--
-- KEYS     see lib/shard.lua
-- ARGV[1]  { from, before, backward, limit, refPrefix }; from is inclusive and before exclusive
-- Returns  { hasForks, stoppedAt }, with the last position looked at if the call ran out of steps, and beside that
--          each segment as lib/claims.lua describes it
--- @include "forms"

local ENTRIES_PER_CALL = 2000

-- Lua's "<" follows the server's locale, and a sorted set does not.
local function precedes(a, b)
  for i = 1, math.min(#a, #b) do
    local difference = string.byte(a, i) - string.byte(b, i)
    if difference ~= 0 then
      return difference < 0
    end
  end
  return #a < #b
end

-- How many entries come before a position. Bisection keeps this quick when thousands share one deadline.
local function rank_of(position)
  local deadline = text(position[1])
  local low = redis.call('ZCOUNT', keys.queue, '-inf', '(' .. deadline)
  local high = redis.call('ZCOUNT', keys.queue, '-inf', deadline)
  while low < high do
    local middle = math.floor((low + high) / 2)
    if precedes(redis.call('ZRANGE', keys.queue, text(middle), text(middle))[1], position[2]) then
      low = middle + 1
    else
      high = middle
    end
  end
  return low
end

local low = request.from and rank_of(request.from) or 0
local high = request.before and rank_of(request.before) or redis.call('ZCARD', keys.queue)
local size = math.min(high - low, request.refPrefix == '' and request.limit or ENTRIES_PER_CALL)
local segments, hasForks = {}, redis.call('EXISTS', keys.forks) == 1
local function reply(stoppedAt)
  return { cmsgpack.pack({ { hasForks = hasForks, stoppedAt = stoppedAt } }), table.concat(segments) }
end

if size <= 0 then
  return reply()
end

local first = request.backward and high - size or low
local refs = redis.call('ZRANGE', keys.queue, text(first), text(first + size - 1))
local function deadline_at(ref)
  return tonumber(redis.call('ZSCORE', keys.queue, ref))
end

local ref
for i = 1, size do
  ref = refs[request.backward and size + 1 - i or i]
  local segment = string.sub(ref, 1, #request.refPrefix) == request.refPrefix
    and load_segment(ref, redis.call('HGET', keys.gathered, ref))
  if segment and not is_fork(segment) then
    segments[#segments + 1] = describe(segment, nil, deadline_at(ref))
    if #segments == request.limit then
      return reply()
    end
  end
end
return reply(size < high - low and { deadline_at(ref), ref } or nil)
