-- A shard has its own copy of each dictionary that its blocks need. The copy's key expires by itself, and its entry
-- among the expiries lets destroy-shard.lua find it.
--- @include "call"

local DICTIONARY_ENTRY = 'dictionary:'

local function dictionary_in(entry)
  return string.match(entry, '^' .. DICTIONARY_ENTRY .. '(%x+)$')
end

-- Makes a dictionary outlive the blocks that this call stores. Returns false if it is missing and `bytes` is too.
local function keep_dictionary(call, id, bytes)
  local entry = DICTIONARY_ENTRY .. id
  local lifeMs = settings.maxSegmentAgeMs + settings.ttlMs + settings.marginMs
  local leftMs = redis.call('PTTL', base .. entry)
  if leftMs >= lifeMs - settings.marginMs / 2 then
    return true
  elseif leftMs >= 0 then
    redis.call('PEXPIRE', base .. entry, text(lifeMs))
  elseif bytes then
    redis.call('SET', base .. entry, bytes, 'PX', text(lifeMs))
  else
    return false
  end
  redis.call('ZADD', keys.expiries, 'GT', text(clock + lifeMs), entry)
  call.written[keys.expiries] = true
  return true
end
