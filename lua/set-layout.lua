-- Records a prefix's format and number of shards, unless it has others, and keeps the record from expiring.
--
-- KEYS[1]  the prefix's layout
-- ARGV[1]  { shards, revision, replaces, bySegmentMs }; without a revision an absent layout stays absent, and
--          replaces is the revision of another layout whose shards the caller has closed. bySegmentMs tells samplers
--          that spans may be written by segment for that much longer.
-- Returns  whether the stored layout is now the caller's

local request, format, shardLifeMs, marginMs = cmsgpack.unpack(ARGV[1])
-- A write that a full Redis never refuses comes first. It is also how an idle flusher notices a demoted primary.
redis.call('HDEL', KEYS[1], '')
local stored = redis.call('HMGET', KEYS[1], 'format', 'shards', 'revision', 'bySegmentUntil')

-- A flusher sends no revision, and so leaves an earlier format to the writers that still use it.
local isSame = (tonumber(stored[1]) or math.huge) <= format and tonumber(stored[2]) == request.shards
local isFree = request.revision and (not stored[1] or stored[3] == request.replaces)
if not (isSame or isFree) then
  return cmsgpack.pack({ false })
end

if request.revision then
  redis.call('HSET', KEYS[1], 'format', format, 'shards', request.shards, 'revision', request.revision)
end
if request.bySegmentMs then
  local time = redis.call('TIME')
  local bySegmentUntil = math.max(time[1] * 1000 + 1000 + request.bySegmentMs, tonumber(stored[4]) or 0)
  redis.call('HSET', KEYS[1], 'bySegmentUntil', string.format('%.0f', bySegmentUntil))
end
local lifeMs = shardLifeMs + 2 * marginMs
if redis.call('PTTL', KEYS[1]) < lifeMs then
  redis.call('PEXPIRE', KEYS[1], string.format('%.0f', lifeMs))
end
return cmsgpack.pack({ true })
