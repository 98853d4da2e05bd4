-- Lets a shard take spans, by stamping it with the format. From then on, earlier versions refuse the shard.
--
-- KEYS     see lib/shard.lua
-- ARGV[1]  settings
--- @include "call"

local call = new_call()
allow_when_full()
redis.call('HSET', keys.state, 'format', text(settings.format))
call.written[keys.state] = true
return finish(call, true)
