-- Lets a shard take spans, by stamping it with the format. From then on, earlier versions refuse the shard.
--
-- KEYS     see lib/shard.lua
-- ARGV[1]  {}
-- Returns  whether an earlier version may have been writing to it by segment until now
--- @include "call"
--- @include "segments"

local call, wasBySegment = new_call(), false

allow_when_full()
if shard.format and shard.format < settings.format then
  -- A process of format 2 can still decide the traces that it holds.
  local decidedMs = -1
  for _, name in ipairs({ 'decisions', 'decisions:old', 'holds', 'holds:old' }) do
    decidedMs = math.max(decidedMs, redis.call('PTTL', base .. name))
  end
  redis.call('HSET', keys.state, 'decidedUntil', text(clock + math.max(decidedMs, settings.leaseMs)))
  call.written[keys.sampled] = true

  local ref = redis.call('ZRANGE', keys.queue, '-1', '-1')[1] or redis.call('ZRANGE', keys.leases, '-1', '-1')[1]
  local wasUsed = (tonumber(redis.call('HGET', keys.state, 'accepted')) or 0) > 0
  wasBySegment = ref and not is_whole(ref) or not ref and wasUsed and decidedMs < 0
end
redis.call('HSET', keys.state, 'format', text(settings.format))
call.written[keys.state] = true
return finish(call, wasBySegment)
