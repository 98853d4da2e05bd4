-- The spans that add-spans.lua was sent. The lists are flat, because Lua is slow to build many small tables:
--
--   request.traces     name, now or false, number of subtrees, whether one of them is a cycle, ...
--   request.subtrees   top, ids, root, spans, payload bytes, number of members, ...
--   request.gate       fingerprint, words and minima in a summary; absent from a writer without policies
--   request.evidence   each trace's summary, number by number; see sampling/evidence.lua
--   ARGV[2…]           score, member, ... as ZADD takes them
--
-- A subtree's top is the id of its root, or of the ancestor that it lacks. `root` is true when the top is a root, the
-- root's id when that is another, and otherwise false. The top and the ids are wrapped; see ids.lua.
--- @include "shard"
--- @include "sampling/evidence"

local TRACE_COLUMNS, SUBTREE_COLUMNS = 4, 6

local subtrees, gate = request.subtrees, request.gate
local summaryFormat = gate and summary_format(gate[2], gate[3])

-- Moves on to the next trace's spans. One table can serve for each arrival in turn.
local function advance(arrival)
  local traces, at = request.traces, (arrival.index + 1) * TRACE_COLUMNS
  local first, spans, bytes, memberCount = arrival.last + SUBTREE_COLUMNS, 0, 0, 0
  local last = first + (traces[at + 3] - 1) * SUBTREE_COLUMNS
  for i = first, last, SUBTREE_COLUMNS do
    spans, bytes, memberCount = spans + subtrees[i + 3], bytes + subtrees[i + 4], memberCount + subtrees[i + 5]
  end
  arrival.index, arrival.name, arrival.now = arrival.index + 1, traces[at + 1], traces[at + 2] or clock
  arrival.hasCycle, arrival.spans, arrival.bytes = traces[at + 4], spans, bytes
  arrival.first, arrival.last = first, last
  arrival.firstMember, arrival.lastMember = arrival.lastMember + 1, arrival.lastMember + 2 * memberCount
  if gate then
    local size = gate[2] + gate[3]
    arrival.summary = struct.pack(summaryFormat, unpack(request.evidence, arrival.index * size + 1, (arrival.index + 1) * size))
  end
end

local function before_first_arrival()
  return {
    index = -1,
    name = '',
    now = 0,
    hasCycle = false,
    spans = 0,
    bytes = 0,
    evidenceHead = gate and struct.pack(EVIDENCE_HEAD, unpack(gate)) or false,
    summary = '',
    -- Its trace is new to the shard, and has a verdict already.
    isLate = false,
    -- Where its first and last subtrees start in `subtrees`, and its part of ARGV.
    first = 0,
    last = 1 - SUBTREE_COLUMNS,
    firstMember = 0,
    lastMember = 1,
  }
end
