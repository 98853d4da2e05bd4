-- Turns a gathered trace into an assembled one. Each of its segments becomes a node, in the state that it is in. The
-- first keeps the ref and the set, so a flusher that holds it notices nothing.
--- @include "gathered/segment"
--- @include "gathered/resolve"
--- @include "assembled/records"
--- @include "members"
--- @include "missing"
--- @include "sampling/whole"

-- Past this many moves, a call assembles no further trace.
local MAX_ASSEMBLED = 800

-- Moving this many bytes through Lua counts as moving a span.
local BYTES_PER_MOVE = 8192
-- Making a node and its set counts as moving this many.
local MOVES_PER_NODE = 3

local function moves_in(segment)
  return math.max(segment.spans, segment.bytes / BYTES_PER_MOVE)
end

-- No block holds spans of two subtrees, so a member's first id tells its segment.
local function share_out_members(fork, nodes, holders, nodeOf)
  local key, moving, moved = open_set_key(fork.ref), {}, new_list()
  -- A damaged set is for the reader to report.
  local found = redis.pcall('ZRANGE', key, '0', '-1', 'WITHSCORES')
  for i = 1, #found, 2 do
    local node = nodeOf[holders[string.match(found[i], '^[^ ]*')] or 1]
    if node ~= nodes[1] then
      append_pair(list_of(moving, node), found[i + 1], found[i])
      append(moved, found[i])
    end
  end
  for node, list in pairs(moving) do
    send('ZADD', open_set_key(node.ref), list)
    keep_set(open_set_key(node.ref), node)
  end
  send('ZREM', key, moved)
end

-- Redis keeps a small hash as a list, and searches all of it for each new field. One long value makes it a table, which
-- is quicker to fill but larger.
local PADDING_FIELD, PADDING = 'padding ', string.rep(' ', 65)
local PAD_FROM_SPANS = 16

-- Returns the nodes, of which the open ones have their deadline as `dueAt`, and the trace. `isLeaving` says that the
-- hash will not be kept for long, so that time counts for more than memory.
local function assemble(call, gathered, isLeaving)
  local name = split_ref(gathered.ref)
  local trace, nodes, fields = decode_trace(name, trace_key(name)), { gathered }, new_list()
  if isLeaving and gathered.spans >= PAD_FROM_SPANS then
    append_pair(fields, PADDING_FIELD, PADDING)
  end

  if is_fork(gathered) then
    local holders, nodeOf
    nodes, holders, nodeOf = resolve(gathered)
    share_out_members(gathered, nodes, holders, nodeOf)
    for spanId, subtree in pairs(holders) do
      append_pair(fields, spanId, nodeOf[subtree].id)
    end
    unschedule(call, keys.forks, gathered.ref)
    call.extraSegments = call.extraSegments - (gathered.segments - 1)
  else
    append_each(fields, span_ids_of(gathered), 1, gathered.spans, '1')
  end

  if is_whole(name) and gathered.state ~= ACKNOWLEDGED then
    append_pair(fields, WHOLE_FIELD, encode_whole(gathered))
  end

  local expiresBy = 0
  for _, node in ipairs(nodes) do
    append_pair(fields, NODE_FIELD .. node.id, encode_node(node))
    if node.root == ROOT_MISSING or node.rootId ~= '' then
      append_pair(fields, node.segmentId, '?' .. node.id)
    end
    if node.state == OPEN then
      schedule(call, keys.queue, node.ref, node.dueAt)
      schedule(call, keys.expiries, node.ref, node.expiresAt)
    elseif node.state == CLAIMED then
      append_pair(fields, CLAIM_FIELD .. node.id, encode_claim(node.claim))
    else
      trace.rememberUntil = node.expiresAt
      -- At once: if the window is over, the hash goes too, and this call may give the ref to a new node.
      redis.call('ZREM', keys.expiries, node.ref)
    end
    trace.lastNode, trace.live = tonumber(node.id), trace.live + (node.state == ACKNOWLEDGED and 0 or 1)
    expiresBy = math.max(expiresBy, node.expiresBy)
  end

  -- The hash of a trace that is only remembered goes when its ids are forgotten.
  save_trace(trace, fields, trace.live > 0 and expiresBy or trace.rememberUntil - 3 * settings.marginMs)
  append(call.droppedRecords, gathered.ref)
  call.moves = call.moves + (is_fork(gathered) and moves_in(gathered) + MOVES_PER_NODE * #nodes or gathered.spans)
  return nodes, trace
end

-- As assemble, but a damaged record gives no nodes.
local function assemble_or_drop(call, gathered)
  local isDone, nodes, trace = pcall(assemble, call, gathered, settings.lateSpanWindowMs == 0)
  if isDone then
    return nodes, trace
  end
  drop_missing(call, gathered.ref)
  return {}
end
