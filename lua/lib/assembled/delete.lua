-- The end of a node: its set goes, and its trace's hash with the last one.
--- @include "call"
--- @include "assembled/format-1"

-- A hash this small keeps its forgotten ids until it goes as a whole.
local SWEEP_ABOVE_FIELDS = 256

-- Sweeping only when half of a hash is garbage keeps the cost per span constant.
local function plan_sweep(call, trace)
  local fields = trace.garbage * 2 > SWEEP_ABOVE_FIELDS and redis.call('HLEN', trace.key) or 0
  if fields > SWEEP_ABOVE_FIELDS and trace.garbage * 2 >= fields then
    if redis.call('ZADD', keys.sweeps, 'NX', text(trace.rememberUntil), trace.name) == 1 then
      trace.garbage = 0
      call.written[keys.sweeps] = true
    end
  end
end

-- The node's ids stay in the hash. They count as forgotten from `forgetAt` on, and a sweep removes them later.
local function keep_trace_without(call, trace, node, forgetAt)
  if not trace.hasPointers then
    write_pointers(trace, node)
  end
  redis.call('UNLINK', set_key(node))

  trace.garbage = math.min(trace.garbage + node.spans + node.dropped - node.forgotten + 1, 2 ^ 31)
  trace.evictedIds = math.max(trace.evictedIds - (node.dropped - node.forgotten), 0)
  plan_sweep(call, trace)
  local keptBefore = trace.keptUntil
  trace.keptUntil = trace.live == 0 and trace.rememberUntil or math.max(keptBefore, trace.rememberUntil)

  node.state, node.expiresAt = ACKNOWLEDGED, forgetAt
  redis.call('HSET', trace.key, HEADER_FIELD, encode_header(trace), NODE_FIELD .. node.id, encode_node(node))
  redis.call('HDEL', trace.key, CLAIM_FIELD .. node.id)
  if trace.keptUntil ~= keptBefore then
    redis.call('PEXPIREAT', trace.key, text(trace.keptUntil))
  end
end

local function delete_node(call, trace, node, forgetAt)
  unschedule(call, keys.expiries, node.ref)
  trace.live = trace.live - 1
  trace.rememberUntil = math.max(trace.rememberUntil, forgetAt)
  if trace.live == 0 and trace.rememberUntil <= clock then
    redis.call('UNLINK', trace.key, set_key(node))
  else
    keep_trace_without(call, trace, node, forgetAt)
  end
end
