-- Stops an empty shard from taking spans, so that its prefix can change to another number of shards.
--
-- KEYS     see lib/shard.lua
-- ARGV[1]  {}
-- Returns  false if the shard holds segments
--- @include "call"

local call = new_call()
if redis.call('EXISTS', keys.queue, keys.leases) > 0 then
  return finish(call, false)
end
redis.call('HDEL', keys.state, 'format')
return finish(call, true)
