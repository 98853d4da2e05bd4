-- Reads a shard's counters and the state of its queues.
--
-- KEYS     see lib/shard.lua
-- ARGV[1]  { now, counters: [name] }
-- Returns  { counters: [number], open, due, claimed, overdueMs }
--- @include "forms"
--- @include "gathered/resolve"

-- A fork's entry in the queue may be early, and stands for several segments. This many due entries are looked into.
local EXACT_ENTRIES = 100

local now = request.now or clock

local counters = redis.call('HMGET', keys.state, unpack(request.counters))
for i = 1, #counters do
  counters[i] = tonumber(counters[i]) or 0
end

local open, due, earliest = redis.call('ZCARD', keys.queue), redis.call('ZCOUNT', keys.queue, '-inf', text(now)), now
local hasForks = redis.call('EXISTS', keys.forks) == 1
if hasForks then
  open = open + (tonumber(redis.call('HGET', keys.state, 'extraSegments')) or 0)
end

local head = redis.call('ZRANGE', keys.queue, '0', hasForks and EXACT_ENTRIES or 0, 'WITHSCORES')
for i = 1, math.min(due, #head / 2) do
  local ref = head[2 * i - 1]
  local fork = i <= EXACT_ENTRIES and redis.call('ZSCORE', keys.forks, ref)
    and load_segment(ref, redis.call('HGET', keys.gathered, ref))
  if fork and is_fork(fork) then
    due = due - 1
    for _, segment in ipairs(segments_of(fork)) do
      due, earliest = due + (segment.dueAt <= now and 1 or 0), math.min(earliest, segment.dueAt)
    end
  else
    earliest = math.min(earliest, tonumber(head[2 * i]))
  end
end

-- A part that sampling has kept waits for its flusher among the leases.
local overdueMs, waiting = now - earliest, redis.call('ZRANGE', keys.leases, '0', '0', 'WITHSCORES')
local part = waiting[1] and load_segment(waiting[1], redis.call('HGET', keys.gathered, waiting[1]))
if part and part.claim and part.claim.verdict ~= '' and not part.claim.isHeld then
  overdueMs = math.max(overdueMs, clock - waiting[2])
end

return cmsgpack.pack({ {
  counters = counters,
  open = open,
  due = due,
  claimed = redis.call('ZCARD', keys.leases),
  overdueMs = overdueMs,
} })
