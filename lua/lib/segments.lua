-- What a segment is in both forms of a trace. A table for one has these fields:
--
--   ref                    "<project> <trace> <id>", its name in the shard's queues
--   state, root            see below
--   segmentId, rootId      rootId is '' unless the root has another id than the segment, as in a whole trace
--   isContinuation
--   spans, bytes, dropped
--   firstSeen, lastSeen    by the caller's clock
--   expiresAt, expiresBy   by Redis's clock: when it expires or is forgotten, and how far new spans can postpone that
--   claim                  once it is claimed; see claims.lua
--- @include "shard"

-- A sealed segment is full. It takes no more spans, but has not been claimed yet.
local OPEN, CLAIMED, ACKNOWLEDGED, SEALED = 1, 2, 3, 4

-- What a segment knows of its root.
local ROOT_MISSING, ROOT_HELD, ROOT_CLAIMED_EARLIER, ROOT_IN_CYCLE = 0, 1, 2, 3

-- Whether a name or a ref is that of a whole trace, which has no project.
local function is_whole(name)
  return string.byte(name) == 32
end

local function trace_key(traceName)
  return base .. 'trace:' .. traceName
end

local function open_set_key(ref)
  return base .. 'open:' .. ref
end

local function saw_root(segment)
  return segment ~= nil and (segment.root == ROOT_HELD or segment.root == ROOT_CLAIMED_EARLIER)
end

local function see(segment, now)
  if now > segment.lastSeen then
    segment.lastSeen = now
  elseif now < segment.firstSeen then
    segment.firstSeen = now
  end
end

local function deadline_of(segment, timeouts)
  local quietUntil = segment.lastSeen + (saw_root(segment) and timeouts.rootTimeoutMs or timeouts.timeoutMs)
  local oldAt = segment.firstSeen + timeouts.maxSegmentAgeMs
  return quietUntil < oldAt and quietUntil or oldAt
end
