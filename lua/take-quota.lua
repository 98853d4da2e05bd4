-- Counts spans against a project's quota for the current window. The batch that crosses the limit still passes,
-- so one larger than the whole quota is not refused for ever.
--
-- KEYS[1]  the project's quota
-- ARGV[1]  { spans, limit, windowMs }
-- Returns  0, or the milliseconds until the window ends

local request = cmsgpack.unpack(ARGV[1])

local used = tonumber(redis.call('GET', KEYS[1]))
if not used then
  redis.call('SET', KEYS[1], string.format('%.0f', request.spans), 'PX', string.format('%.0f', request.windowMs))
elseif used < request.limit then
  redis.call('INCRBY', KEYS[1], string.format('%.0f', request.spans))
else
  return cmsgpack.pack({ math.max(redis.call('PTTL', KEYS[1]), 1) })
end
return cmsgpack.pack({ 0 })
