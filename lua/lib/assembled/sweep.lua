-- Removes forgotten ids from the hash of a trace that goes on, a bounded step to a call.
--- @include "assembled/redirects"

local SWEEP_FIELD = 'sweep '
local FIELDS_PER_SWEEP = '1000'

local function is_garbage(trace, field, value)
  if not string.find(field, ' ', 1, true) then
    local holder, waiter = follow(trace, value)
    return not (holder or waiter)
  end
  local nodeId = string.match(field, '^' .. NODE_FIELD .. '(%d+)$')
  if not nodeId or find(trace, nodeId) then
    return false
  end
  -- An expired segment keeps its record until its spans are counted.
  local node = trace.nodes[nodeId]
  return type(node) ~= 'table' or node.state == ACKNOWLEDGED
end

-- Takes one step through the hash of the trace whose sweep is most overdue.
local function sweep()
  local name = redis.call('ZRANGEBYSCORE', keys.sweeps, '-inf', text(clock), 'LIMIT', '0', '1')[1]
  if not name then
    return
  end
  local trace = { name = name, key = trace_key(name), nodes = {}, hops = 0 }
  local cursor = redis.call('HGET', trace.key, SWEEP_FIELD) or '0'
  local scan = redis.call('HSCAN', trace.key, cursor, 'COUNT', FIELDS_PER_SWEEP)

  local garbage, entries = new_list(), scan[2]
  for i = 1, #entries, 2 do
    if is_garbage(trace, entries[i], entries[i + 1]) then
      append(garbage, entries[i])
    end
  end
  if scan[1] == '0' then
    append(garbage, SWEEP_FIELD)
    redis.call('ZREM', keys.sweeps, name)
  else
    redis.call('HSET', trace.key, SWEEP_FIELD, scan[1])
  end
  send('HDEL', trace.key, garbage)
end
