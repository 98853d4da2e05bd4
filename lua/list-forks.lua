-- Reads the segments of gathered traces that have several, one step through those traces at a time, in no order.
--
-- KEYS     see lib/shard.lua
-- ARGV[1]  { cursor, earliest, latest, refPrefix }; the two deadlines are inclusive and optional
-- Returns  { cursor }, of which the last is "0", and beside that each segment as lib/claims.lua describes it
--- @include "forms"
--- @include "gathered/resolve"

local earliest, latest = request.earliest or -math.huge, request.latest or math.huge
local scan = redis.call('ZSCAN', keys.forks, request.cursor, 'COUNT', '100')

local rows = {}
for i = 1, #scan[2], 2 do
  local ref = scan[2][i]
  local fork = string.sub(ref, 1, #request.refPrefix) == request.refPrefix
    and load_segment(ref, redis.call('HGET', keys.gathered, ref))
  for _, segment in ipairs(fork and is_fork(fork) and fork.dueAt <= latest and segments_of(fork) or {}) do
    if segment.dueAt >= earliest and segment.dueAt <= latest then
      rows[#rows + 1] = describe(segment, nil, segment.dueAt)
    end
  end
end
return { cmsgpack.pack({ { cursor = scan[1] } }), table.concat(rows) }
