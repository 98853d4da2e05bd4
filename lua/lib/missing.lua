-- Records that Redis has evicted or expired, or that are damaged. The size of their segments has gone with them.
--- @include "gathered/segment"

local function drop_missing(call, ref)
  drop_gathered(call, ref)
  for _, key in ipairs({ keys.queue, keys.leases, keys.forks }) do
    unschedule(call, key, ref)
  end
  redis.call('UNLINK', open_set_key(ref))
end

-- Whatever is still counted as buffered in an empty shard is missing. No call need have seen it go, since a trace
-- that comes back takes over the entries of its former self.
local function count_missing(call)
  if redis.call('EXISTS', keys.queue, keys.leases) > 0 then
    return
  end
  local buffered = (tonumber(redis.call('HGET', keys.state, 'buffered')) or 0) + (call.counts.buffered or 0)
  if buffered > 0 then
    count_leaving(call, false, 'expired', buffered)
    redis.call('HDEL', keys.state, 'extraSegments')
  end
end
