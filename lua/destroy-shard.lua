-- Deletes some of a shard's segments uncounted and, once none is left, the shard itself.
--
-- KEYS     see lib/shard.lua
-- ARGV[1]  {}
-- Returns  whether the shard is gone
--- @include "forms"
--- @include "dictionaries"

local popped = redis.call('ZPOPMIN', keys.expiries, '256')
for i = 1, #popped, 2 do
  local segment, trace = load_segment(popped[i], redis.call('HGET', keys.gathered, popped[i]))
  if segment then
    redis.call('UNLINK', set_key(segment))
  elseif dictionary_in(popped[i]) then
    redis.call('UNLINK', base .. popped[i])
  end
  if trace then
    redis.call('ZADD', keys.sweeps, '0', trace.name)
  end
end
if #popped > 0 then
  return cmsgpack.pack({ false })
end

-- The hashes go last, because they name the sets.
popped = redis.call('ZPOPMIN', keys.sweeps, '256')
for i = 1, #popped, 2 do
  redis.call('UNLINK', trace_key(popped[i]))
end
if #popped > 0 then
  return cmsgpack.pack({ false })
end

for _, key in pairs(keys) do
  redis.call('UNLINK', key)
end
for _, name in ipairs({ 'verdicts', 'decisions', 'holds' }) do
  redis.call('UNLINK', base .. name, base .. name .. ':old')
end
redis.call('UNLINK', base .. 'budgets', base .. 'grants', base .. 'grants:older')
return cmsgpack.pack({ true })
