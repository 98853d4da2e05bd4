-- Records that a process judges by a set of policies, and tells it what else is at work on the prefix.
--
-- KEYS[1]  the prefix's layout
-- ARGV[1]  { fingerprint, lifeMs }; without a fingerprint it only reads
-- Returns  { fingerprints, bySegmentAgoMs }: the policies in use, and how long ago a writer that groups by segment may
--          last have written, which is below 0 while one still may

local request = cmsgpack.unpack(ARGV[1])
local time = redis.call('TIME')
local clock = time[1] * 1000 + math.floor(time[2] / 1000)
local fields, result = redis.call('HGETALL', KEYS[1]), { fingerprints = {} }

for i = 1, #fields, 2 do
  local fingerprint = string.match(fields[i], '^policies (.*)$')
  if fields[i] == 'bySegmentUntil' then
    result.bySegmentAgoMs = clock - fields[i + 1]
  elseif fingerprint and tonumber(fields[i + 1]) > clock then
    table.insert(result.fingerprints, fingerprint)
  elseif fingerprint and request.fingerprint then
    redis.call('HDEL', KEYS[1], fields[i])
  end
end

-- A layout that is made here would have no expiry.
if request.fingerprint and #fields > 0 then
  -- A write that a full Redis never refuses comes first.
  redis.call('HDEL', KEYS[1], '')
  redis.call('HSET', KEYS[1], 'policies ' .. request.fingerprint, string.format('%.0f', clock + request.lifeMs))
end
return cmsgpack.pack({ result })
