-- The spans that add-spans.lua was sent; src/store/encoding/arrivals.ts writes them. An arrival is the spans of one
-- trace. It comes as bytes, because Lua is slow to build tables:
--
--   ARGV[2]   for each trace an ARRIVAL, and then a SUBTREE for each group of its spans that are connected
--   ARGV[3…]  each trace's ref; then score, member, ... as ZADD takes them
--
-- A subtree's top is the id of its root, or of the ancestor that it lacks. Tops and ids are wrapped; see ids.lua.
--- @include "shard"

-- `now` or NaN; whether a subtree is a cycle; whether one has a root; spans; payload bytes; members; ids; the root's id
-- in a whole trace; the summary of evidence; and the size of the subtrees.
local ARRIVAL = '>dBBI2I4I2I4c0sI2c0I4'
-- Top; spans, payload bytes and whether the top is a root, as a fork stores them; the last again; members; root's id.
local SUBTREE = '>I4c0c7BI2s'

-- Moves on to the next trace's spans. One table serves for each arrival in turn.
local function advance(arrival)
  local index = arrival.index + 1
  local now, hasCycle, hasRoot, members, subtreeBytes, subtreesAt
  now, hasCycle, hasRoot, arrival.spans, arrival.bytes, members, arrival.ids, arrival.rootId, arrival.summary,
    subtreeBytes, subtreesAt = struct.unpack(ARRIVAL, ARGV[2], arrival.nextAt)
  arrival.index, arrival.ref, arrival.now = index, ARGV[2 + index], now == now and now or clock
  arrival.hasCycle, arrival.hasRoot = hasCycle == 1, hasRoot == 1
  arrival.subtreesAt, arrival.nextAt = subtreesAt, subtreesAt + subtreeBytes
  arrival.firstMember, arrival.lastMember = arrival.lastMember + 1, arrival.lastMember + 2 * members
end

local function before_first_arrival()
  return {
    index = 0, ref = '', now = 0, hasCycle = false, hasRoot = false, spans = 0, bytes = 0, ids = '', rootId = '',
    summary = '', subtreesAt = 0, nextAt = 1, firstMember = 0, lastMember = 2 + request.traces,
  }
end
