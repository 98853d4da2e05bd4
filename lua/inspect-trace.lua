-- Reads the open and claimed segments of a trace. An assembled one takes a call for each step through its hash.
--
-- KEYS     see lib/shard.lua
-- ARGV[1]  { trace, cursor }
-- Returns  { cursor, verdict, notes: [[end of the lease or back-off or false, span ids]] }, and beside that the segment
--          of each note as lib/claims.lua describes it. The last cursor is "0". Only the segments of a fork come with
--          their span ids, because they share the first one's set.
--- @include "forms"
--- @include "gathered/resolve"
--- @include "sampling/verdicts"
--- @include "sampling/whole"

local rows, notes = {}, {}

local function add(segment, trace)
  local claim = segment.claim
  local score = tonumber(redis.call('ZSCORE', claim and keys.leases or keys.queue, segment.ref)) or 0
  rows[#rows + 1] = describe(segment, trace, claim and claim.deadline or score)
  notes[#rows] = { claim and score or false }
end

local function add_fork(fork)
  local segments, holders, segmentOf = resolve(fork)
  local idsOf = {}
  for _, segment in ipairs(segments) do
    idsOf[segment] = {}
    rows[#rows + 1], notes[#notes + 1] = describe(segment, nil, segment.dueAt), { false, idsOf[segment] }
  end
  for spanId, subtree in pairs(holders) do
    table.insert(idsOf[segmentOf[subtree]], spanId)
  end
end

local ref = request.trace .. ' 1'
local record = redis.call('HGET', keys.gathered, ref)
local gathered = record and load_segment(ref, record)
if gathered and is_fork(gathered) then
  add_fork(gathered)
elseif gathered and gathered.state ~= ACKNOWLEDGED then
  add(gathered)
end

local scan = redis.call('HSCAN', trace_key(request.trace), request.cursor, 'MATCH', NODE_FIELD .. '*', 'COUNT', '1000')
for i = 1, #scan[2], 2 do
  local node, trace = load_segment(request.trace .. ' ' .. string.sub(scan[2][i], #NODE_FIELD + 1))
  if node then
    add(node, trace)
  end
end

local held = gathered and gathered.verdict or load_whole({ key = trace_key(request.trace) }).verdict
local verdict = held ~= '' and held or find_verdict(load_generations(), request.trace) or ''
return { cmsgpack.pack({ { cursor = scan[1], verdict = verdict, notes = notes } }), table.concat(rows) }
